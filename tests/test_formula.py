"""Formulas, against patsy's own matrices."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from skepi import HHH4Regressor
from tests.helpers import split_at


@pytest.fixture
def data(panel):
    rng = np.random.default_rng(0)
    panel.X["x"], panel.X["z"] = rng.normal(size=(2, len(panel.X)))
    panel.X["kind"] = rng.choice(list("abc"), len(panel.X))
    return panel


@pytest.mark.parametrize(
    "formula",
    [
        "1 + x * kind",
        "0 + kind:x + kind",
        "1 + C(unit) + C(unit):x",
        "0 + C(unit) * x",
        "1 + unit:kind",
        "1 + C(kind, Treatment('b')) + C(unit, Sum)",
        "1 + center(x):standardize(z) + I(x > 0)",
        "1 + bs(x, df=4) + cr(z, df=3, constraints='center')",
        "1 + np.minimum(x, 0) + Q('z')",
    ],
)
def test_same_model_as_patsys_matrix(data, formula):
    matrix = patsy.dmatrix(formula, data.X, return_type="dataframe")
    columns = data.X[["time", "unit"]].join(matrix)
    expected = HHH4Regressor("0 + remainder()", None).fit(columns, data.y)
    model = HHH4Regressor(formula, None).fit(data.X, data.y)
    assert model.aic_ == pytest.approx(expected.aic_)
    names = ["end." + name for name in matrix.columns]
    assert_allclose(model.coef_[names], expected.coef_.iloc[:-1], atol=1e-5)
    assert_allclose(model.std_errors_[names], expected.std_errors_.iloc[:-1], rtol=1e-3)
    assert_allclose(model.predict(data.X[-9:]), expected.predict(columns[-9:]), rtol=1e-5)


def test_season_is_sines_and_cosines(data):
    spelled = "1 + " + " + ".join(
        f"{f}({k} * 2 * pi * t / 13)" for k in (1, 2) for f in ("sin", "cos")
    )
    for formula in ("1 + season(13, 2)", "1 + season(26, harmonics=2, over=2 * time)"):
        assert_allclose(
            *(HHH4Regressor(f).fit(data.X, data.y).coef_ for f in (formula, spelled)), atol=1e-8
        )


def test_stateful_terms_learn_from_the_training_rows(data):
    X, y, X_new, _ = split_at(data, 50)
    model = HHH4Regressor("1 + center(t)", None).fit(X, y)
    expected = np.exp(model.coef_.iloc[0] + model.coef_.iloc[1] * (X_new["time"] - 24.5))
    assert_allclose(model.predict(X_new), expected)


def test_a_spline_continues_at_its_boundary_value(data):
    model = HHH4Regressor("1 + bs(t, df=4)", None).fit(*split_at(data, 50)[:2])
    assert_allclose(model.predict(data.X[-1:]), model.predict(data.X[49 * 6 : 49 * 6 + 1]))


def test_columns_may_be_called_like_functions(data):
    X = data.X.assign(C=data.X["x"], log=data.X["population"], **{"my z": data.X["z"]})
    model = HHH4Regressor("1 + C + C(kind) + log(log) + Q('my z')").fit(X, data.y)
    plain = HHH4Regressor("1 + x + kind + log(population) + z").fit(X, data.y)
    assert_allclose(model.coef_, plain.coef_)


def test_remainder_skips_named_and_text_columns(data):
    model = HHH4Regressor("1 + remainder() + offset(log(population))", "1 + z").fit(data.X, data.y)
    assert list(model.coef_.filter(like="end.").index) == ["end.Intercept", "end.x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 + secret", "needs the column 'secret'"),
        ("1 + helper(x)", "no function 'helper'"),
        ("y ~ x", "left-hand side"),
        ("1 + my x", 'Q\\("my column"\\)'),
        ("1 + x:offset(z)", "term of its own"),
        ("1 + ri('spatial')", "'iid', 'car'"),
        ("1 + I(x - x.mean())", "depends on other rows"),
        ("1 + np.cumsum(x)", "depends on other rows"),
        ("1 + day", "holds dates"),
        ("1 + t", r"Q\('t'\)"),
        ("1 + log(kind)", "can't be evaluated"),
    ],
)
def test_bad_formulas(data, formula, message):
    secret, helper = 1, abs  # noqa: F841  (formulas must not see these)
    X = data.X.assign(day=data.X["time"].to_numpy().astype("datetime64[D]"), t=20.0)
    with pytest.raises(ValueError, match=message):
        HHH4Regressor(formula).fit(X, data.y)


def test_a_new_level_is_named(data):
    model = HHH4Regressor("1 + kind").fit(data.X, data.y)
    with pytest.raises(
        ValueError, match="'kind' has levels that were not in the training rows: 'd'"
    ):
        model.predict(data.X[-2:].assign(kind="d"))
