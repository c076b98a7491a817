"""Bayesian autoregressions for counts whose growth changes over space and time."""

from skepi.bayes._mixture_link import MixtureLinkAR
from skepi.bayes._priors import Priors
from skepi.bayes._space_time import SpaceTimeARCount

__all__ = ["MixtureLinkAR", "Priors", "SpaceTimeARCount"]
