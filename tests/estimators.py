"""Every count estimator, small enough for the tests of the shared contract."""

import pytest

from skepi import HHH4Regressor
from skepi.weights import PowerLawWeights

# name -> function of the graph; each uses the covariates `population` and `x`
PANEL_MODELS = {
    "hhh4": lambda graph: HHH4Regressor(
        "1 + center(x) + offset(log(population))", "1", "1", graph=graph
    ),
    "hhh4_rich": lambda graph: HHH4Regressor(
        "1 + bs(x, df=3) + ri()", "1", "1", graph=graph, weights=PowerLawWeights(), lags=2
    ),
}

# as scikit-learn's checks take them: no graph, no named columns
PLAIN_MODELS = [HHH4Regressor(), HHH4Regressor(family="poisson", lags=2)]

every_panel_model = pytest.mark.parametrize("make", PANEL_MODELS.values(), ids=PANEL_MODELS)
