"""Scoring rules, against their definitions and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from skepi import metrics
from skepi.distributions import Mixture, NegativeBinomial, Poisson


def summed_rps(y, distribution, stop):
    below, above = np.arange(y), np.arange(y, max(stop, y) + 50)
    return (distribution.cdf(below) ** 2).sum() + (distribution.sf(above) ** 2).sum()


@given(
    power=st.floats(-8, 3.3),
    psi=st.sampled_from([0, 1e-9, 0.01, 1, 8]),
    factor=st.sampled_from([0, 0.7, 1, 40]),
)
@settings(max_examples=60)
def test_rps_is_its_definition(power, psi, factor):
    mean = 10**power
    y = np.ceil(factor * mean)
    for distribution in (NegativeBinomial([mean], psi), Mixture([[mean], [5 * mean]], psi / 8)):
        expected = summed_rps(y, distribution, distribution.ppf(1 - 1e-9)[0])
        assert metrics.rps([y], distribution)[0] == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("mean", [1e5, 1e7])
@pytest.mark.parametrize("factor", [0, 0.999, 1, 1.001, 1000])
def test_rps_of_huge_means(mean, factor):
    y, poisson = round(factor * mean), Poisson([mean])
    closed = (y - mean) * (2 * poisson.cdf(y) - 1) + 2 * mean * poisson.pmf(y)
    closed -= mean * (special.i0e(2 * mean) + special.i1e(2 * mean))
    assert metrics.rps([y], poisson) == pytest.approx(closed, rel=1e-6)
    ratio = mean / (1 + mean)  # the geometric distribution
    closed = y - 2 * mean * (1 - ratio**y) + mean**2 / (1 + 2 * mean)
    assert metrics.rps([y], NegativeBinomial([mean], 1)) == pytest.approx(closed, rel=1e-6)


def test_wis_is_the_weighted_sum_of_interval_scores():
    distribution, y = NegativeBinomial([40.0] * 3, 0.2), np.array([2, 41, 150])
    total = np.abs(y - distribution.ppf(0.5)) / 2
    for alpha in [0.02, 0.05, *np.arange(1, 10) / 10]:
        low, high = distribution.interval(1 - alpha)
        total += alpha / 2 * (high - low) + np.maximum(low - y, 0) + np.maximum(y - high, 0)
    assert metrics.wis(y, distribution) == pytest.approx(total / 11.5)


@pytest.mark.parametrize("rule", [metrics.logs, metrics.rps, metrics.dss, metrics.ses, metrics.wis])
class TestEveryRule:
    def test_is_proper(self, rule):
        k = np.arange(200)
        expected = [
            NegativeBinomial(6, 0.3).pmf(k) @ rule(k, NegativeBinomial(np.full(200, mean), psi))
            for mean, psi in ((6, 0.3), (5, 0.3), (7, 0.3), (6, 0.05), (6, 1))
        ]
        assert min(expected) == expected[0]

    def test_keeps_shape_and_missing_counts(self, rule):
        losses = rule([[1, np.nan], [0, 4]], Poisson([[1, 2], [np.nan, 4]]))
        assert np.isnan(losses).tolist() == [[False, True], [True, False]]

    def test_refuses_misfit_counts(self, rule):
        with pytest.raises(ValueError, match="one count per forecast"):
            rule([1, 2, 3], Poisson([1, 2]))
        with pytest.raises(ValueError, match="negative"):
            rule([1, -2], Poisson([1, 2]))
