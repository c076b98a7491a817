"""One fit of a backtest and its forecasts; this is what runs in the workers."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from skepi._delegation import fit_after, predict_distribution, unwrap
from skepi._validation import Array
from skepi.distributions import CountDistribution
from skepi.model_selection._plan import Plan, Refit


@dataclass
class Outcome:
    """What one fit produced. ``forecasts`` has the forecast cells and distributions by horizon."""

    forecasts: dict[int, tuple[Array, CountDistribution]] = field(default_factory=dict)
    status: str = "ok"
    error: Exception | None = None
    warnings: list[tuple[type[Warning], str]] = field(default_factory=list)
    fit_time: float = np.nan
    estimator: Any = None


def run_refit(estimator: Any, plan: Plan, refit: Refit, earlier: Any, keep: bool) -> Outcome:
    """Fit a clone and forecast; ``keep`` returns the fitted clone too. Failures are recorded."""
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            training = plan.between(refit.first, refit.origin)
            X, y = plan.subset(training)
            began = time.perf_counter()
            fitted = fit_after(clone(estimator), earlier, X, y)
            outcome.fit_time = time.perf_counter() - began
            outcome.forecasts = _forecast(fitted, plan, refit, training)
            if not getattr(unwrap(fitted, X[-1:])[0], "converged_", True):
                outcome.status = "not converged"
            outcome.estimator = fitted if keep else None
        except Exception as error:
            outcome.status, outcome.error = "failed", error
    outcome.warnings = [(warning.category, str(warning.message)) for warning in caught]
    return outcome


def _forecast(
    fitted: Any, plan: Plan, refit: Refit, training: Array
) -> dict[int, tuple[Array, CountDistribution]]:
    known_units = np.bincount(plan.rows.unit[training], minlength=len(plan.layout.units)) > 0
    last = min(refit.last_origin + plan.horizons[-1], plan.stop)
    shown = plan.between(refit.origin + 1, last) & known_units[plan.rows.unit]
    X, y = plan.subset(shown)
    forecasts, distribution = {}, None
    for horizon in plan.horizons:
        wanted = plan.targets(refit, horizon) & shown
        if not wanted.any():
            continue
        if refit.last_origin > refit.origin:
            distribution = predict_distribution(fitted, X, y, horizon)
        elif distribution is None:  # from the end of training, one call serves every horizon
            distribution = predict_distribution(fitted, X)
        forecasts[horizon] = np.flatnonzero(wanted), distribution.reshape(-1)[wanted[shown]]
    return forecasts
