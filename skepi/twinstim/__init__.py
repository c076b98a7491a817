"""The endemic-epidemic point process for events in continuous space and time."""

from skepi.twinstim._estimator import TwinstimPointProcess

__all__ = ["TwinstimPointProcess"]
