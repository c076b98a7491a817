"""The forecaster to start with."""

from collections.abc import Hashable

from skepi._validation import check_positive
from skepi.compose._ensemble import CountEnsemble
from skepi.compose._lagged import LaggedCountRegressor


def make_forecaster(
    population: Hashable | None = None,
    *,
    period: float = 52,
    max_horizon: int = 4,
    time: Hashable | None = None,
    unit: Hashable | None = None,
) -> CountEnsemble:
    """Return the recommended forecaster for seasonal counts that are mostly well above zero.

    It is an equal pool of two least-squares regressions of the square root of the rate on three
    own and three overall lags, one with a single seasonal harmonic and one with two.

    Parameters
    ----------
    population : str, optional
        The column of populations. Give it if the units differ much in size.
    period : float, default=52
        The periods in a year.
    max_horizon : int, default=4
        The longest horizon that is forecast directly.
    time, unit : str, optional
        The columns or index levels that hold them; by default ``"time"`` and ``"unit"``.

    Returns
    -------
    CountEnsemble
        Not yet fitted.

    Examples
    --------
    >>> from skepi.datasets import make_panel
    >>> X, y = make_panel(random_state=0, return_X_y=True)
    >>> len(make_forecaster("population").fit(X, y).forecast(4))
    80
    """
    members = [
        (
            f"harmonics{harmonics}",
            LaggedCountRegressor(
                features=f"season({check_positive('period', period):g}, {harmonics})",
                power=0.5,
                population=population,
                max_horizon=max_horizon,
            ),
        )
        for harmonics in (1, 2)
    ]
    return CountEnsemble(members, time=time, unit=unit)
