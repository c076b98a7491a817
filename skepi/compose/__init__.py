"""Any regressor as a probabilistic forecaster, baselines, and ensembles."""

from skepi.compose._baselines import LastValueBaseline, SeasonalBaseline
from skepi.compose._ensemble import CountEnsemble
from skepi.compose._lagged import LaggedCountRegressor
from skepi.compose._recommended import make_forecaster

__all__ = [
    "CountEnsemble",
    "LaggedCountRegressor",
    "LastValueBaseline",
    "SeasonalBaseline",
    "make_forecaster",
]
