"""The warnings skepi raises, so that each kind can be filtered on its own.

A fit that did not converge raises scikit-learn's ``ConvergenceWarning``.
"""

import sys
import warnings
from pathlib import Path

__all__ = [
    "BacktestWarning",
    "DataWarning",
    "IdentifiabilityWarning",
    "LeakageWarning",
    "SkepiWarning",
]


class SkepiWarning(UserWarning):
    """Base class of skepi's warnings."""


class DataWarning(SkepiWarning):
    """The data can be used, but not quite as given: missing or non-integer counts, say."""


class IdentifiabilityWarning(SkepiWarning):
    """A term is collinear with others, or its estimate went to a limit."""


class LeakageWarning(SkepiWarning):
    """Rows are being scored by a model that was trained on later data."""


class BacktestWarning(SkepiWarning):
    """Some forecasts of a backtest failed or rest on a fit that did not converge."""


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside skepi, however deep the call is."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
