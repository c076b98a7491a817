"""The forecasts of a backtest and their scores."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skepi._stored import Stored
from skepi._validation import Array, check_levels
from skepi.distributions import CountDistribution
from skepi.metrics._rules import RULES


class BacktestResult(Stored):
    """The forecasts that `backtest` made, ordered by horizon, period and unit.

    Attributes
    ----------
    y_true : ndarray
        The count behind each forecast; NaN if it is missing.
    distribution : CountDistribution
        The forecasts; NaN where none could be made.
    fits : DataFrame
        One row per fit: its ``origin`` (the last training period), ``status``, ``fit_time`` in
        seconds, and any ``error``.
    """

    def __init__(
        self,
        forecasts: pd.DataFrame,
        y_true: Array,
        distribution: CountDistribution,
        fits: pd.DataFrame,
    ) -> None:
        self.y_true, self.distribution, self.fits = y_true, distribution, fits
        self._forecasts = forecasts
        self._scores: dict[str, Array] = {}

    def __repr__(self) -> str:
        return f"BacktestResult({len(self.y_true)} forecasts from {len(self.fits)} fits)"

    def _losses(self, rule: str) -> Array:
        if rule not in self._scores:
            self._scores[rule] = RULES[rule](self.y_true, self.distribution)
        return self._scores[rule]

    def to_frame(self, quantiles: Sequence[float] = ()) -> pd.DataFrame:
        """Return one row per forecast, with its scores.

        Parameters
        ----------
        quantiles : sequence of float, optional
            Levels to add as columns such as ``q0.025``.

        Returns
        -------
        DataFrame
            The columns ``time``, ``unit``, ``horizon``, ``origin``, ``status`` ("ok",
            "not converged", "failed" or "new unit"), ``y_true``, ``mean``, and one per rule.
        """
        levels = np.atleast_1d(check_levels("quantiles", quantiles))
        return self._forecasts.assign(
            y_true=self.y_true,
            mean=self.distribution.mean(),
            **{f"q{level:.10g}": self.distribution.ppf(level) for level in levels},
            **{rule: self._losses(rule) for rule in RULES},
        )

    def mean_scores(self) -> pd.Series:
        """Return the mean loss over the forecasts that were made and have a count.

        Returns
        -------
        Series
            Indexed by rule: ``logs``, ``rps``, ``dss``, ``ses`` and ``wis``.
        """
        return pd.DataFrame({rule: self._losses(rule) for rule in RULES}).mean()
