"""Vectorised predictive distributions of counts."""

from skepi.distributions._base import CountDistribution
from skepi.distributions._parametric import Mixture, NegativeBinomial, Poisson

__all__ = ["CountDistribution", "Mixture", "NegativeBinomial", "Poisson"]
