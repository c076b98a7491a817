"""The numbers of R's surveillance package (see tests/data/NOTICE)."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor

from skepi import TwinstimPointProcess, kernels
from skepi.datasets import load_imd
from skepi.preprocessing import events_to_panel
from tests.helpers import DATA

CASES = json.loads((DATA / "twinstim.json").read_text())
CONVERGED = dict(iter(pd.read_csv(DATA / "twinstim_converged.csv").groupby("case")))
IMD = load_imd()
EVENTS = IMD.X.dropna(subset="agegrp")


def fit(name):
    names = {"TwinstimPointProcess": TwinstimPointProcess, "region": IMD.region, "grid": IMD.grid}
    return eval(CASES[name]["estimator"], vars(kernels) | names).fit(EVENTS)


def on_our_scale(names, coef, se):
    """R reports spatial parameters as logs, and the exponential in time by its rate."""
    names, coef, se = pd.Index(names), np.array(coef), np.array(se)
    spatial, temporal = names.str.contains("siaf"), names.str.contains("tiaf")
    value = np.where(spatial, np.exp(coef), np.where(temporal, 1 / coef, coef))
    return value, se * np.where(spatial, value, np.where(temporal, value**2, 1))


@pytest.mark.parametrize("name", CASES)
def test_estimates(name):
    case, model = CASES[name], fit(name)
    assert model.converged_ and model.n_obs_ == case["n_events"]
    if "lagged" in name:  # it has local maxima, and a higher one is right too
        assert -0.05 < model.log_likelihood_ - case["log_likelihood"] < 2
        return
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=0.05)
    assert model.aic_ == pytest.approx(case["aic"], abs=0.1)
    reference = case["coef"], list(case["coef"].values()), list(case["se"].values())
    if name in CONVERGED:
        reference = [CONVERGED[name][column] for column in ("name", "coef", "se")]
    coef, se = on_our_scale(list(reference[0]), *reference[1:])
    assert (np.abs(model.coef_ - coef) < 0.03 * se).all()
    assert_allclose(model.std_errors_, se, rtol=0.03)
    if "mean_reproduction_number_by_type" in case:
        means = model.reproduction_numbers().groupby(EVENTS["type"]).mean()
        assert means.to_dict() == pytest.approx(case["mean_reproduction_number_by_type"], rel=0.01)
    expected = [*case["residual_process_head"], case["residual_process_last"]]
    assert_allclose(model.residual_process().iloc[[0, 1, 2, 3, 4, -1]], expected, rtol=0.01)


@pytest.mark.parametrize("name", CONVERGED)
def test_likelihood_where_rs_default_tolerance_stopped(name):
    case, model = CASES[name], fit(name)
    theta = on_our_scale(
        list(case["coef"]), list(case["coef"].values()), list(case["se"].values())
    )[0]
    theta[8:] = np.log(theta[8:])
    at_rs_estimate = model._observed.likelihood().evaluate(theta).value
    assert at_rs_estimate == pytest.approx(case["log_likelihood"], abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(
        CONVERGED[name]["log_likelihood"].iloc[0], abs=1e-4
    )
    assert model.log_likelihood_ > at_rs_estimate + 3e-3


def test_the_endemic_model_is_a_poisson_regression():
    X, y = events_to_panel(EVENTS, IMD.grid)
    angle = 2 * np.pi * X["start"] / 365
    exposure = 2 * X["area"] * (X["stop"] - X["start"]) * X["popdensity"]
    design = np.column_stack([X["start"] / 365 - 3.5, np.sin(angle), np.cos(angle)])
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(
        design, 1e9 * y / exposure, exposure
    )
    model = fit("imd_endemic")
    assert_allclose(model.coef_, [glm.intercept_ - np.log(1e9), *glm.coef_], atol=1e-7)
    assert_allclose(model.predict_counts(X).mean(), glm.predict(design) * exposure / 1e9, rtol=1e-6)
