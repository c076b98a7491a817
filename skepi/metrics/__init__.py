"""Proper scoring rules, scorers and checks of calibration. Lower scores are better."""

from skepi.metrics._calibration import calibration_test, pit_histogram
from skepi.metrics._comparison import permutation_test
from skepi.metrics._result import TestResult
from skepi.metrics._rules import dss, logs, rps, ses, wis
from skepi.metrics._scorers import make_proper_scorer, proper_scorers

__all__ = [
    "TestResult",
    "calibration_test",
    "dss",
    "logs",
    "make_proper_scorer",
    "permutation_test",
    "pit_histogram",
    "proper_scorers",
    "rps",
    "ses",
    "wis",
]
