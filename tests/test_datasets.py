import numpy as np
import pytest

from skepi import HHH4Regressor
from skepi.datasets import load_influenza, load_measles, make_panel
from skepi.weights import PowerLawWeights


@pytest.mark.parametrize(
    ("load", "n_units", "n_periods"), [(load_measles, 17, 104), (load_influenza, 140, 416)]
)
def test_bundled_panels(load, n_units, n_periods):
    data = load()
    assert len(data.X) == len(data.y) == n_units * n_periods
    assert set(data.map.index) == set(data.X["unit"]) == set(data.graph["source"])
    assert "Robert Koch Institute" in data.DESCR and "General Public License" in data.DESCR
    assert load(return_X_y=True)[0].equals(data.X)


def test_simulated_panels_are_seeded_and_follow_their_model():
    options = {"max_order": 3, "decay": 1.5, "neighborhood": 0.3, "random_state": 0}
    data = make_panel(50, 400, **options)
    assert data.y.equals(make_panel(50, 400, **options).y)
    endemic = "1 + season(52) + offset(log(population))"
    model = HHH4Regressor(endemic, "1", "1", graph=data.graph, weights=PowerLawWeights(3)).fit(
        data.X, data.y
    )
    truth = [np.log(2), 0.5, 0, np.log(0.4), np.log(0.3), 1.5, 0.3]
    assert (np.abs(model.coef_ - truth) < 3.5 * model.std_errors_).all()
