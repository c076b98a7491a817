"""scikit-learn estimators for infectious-disease counts and events in space and time."""

from skepi._delegation import predict_distribution
from skepi.bayes import MixtureLinkAR, SpaceTimeARCount
from skepi.hhh4 import HHH4Regressor
from skepi.twinstim import TwinstimPointProcess

__version__ = "0.1.0"

__all__ = [
    "HHH4Regressor",
    "MixtureLinkAR",
    "SpaceTimeARCount",
    "TwinstimPointProcess",
    "predict_distribution",
]
