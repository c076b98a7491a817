"""The outcome of a hypothesis test."""

from typing import NamedTuple


class TestResult(NamedTuple):
    """The outcome of a hypothesis test.

    Attributes
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        The probability of one at least as extreme under the null hypothesis.
    """

    statistic: float
    pvalue: float


TestResult.__test__ = False  # type: ignore[attr-defined]  # keeps pytest from collecting it
