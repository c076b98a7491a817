"""A move that trades an effect against the intercept beside it.

Adding c to the intercept and taking it from every value of the effect changes no mean. Along that
line only two normal priors vary: the intercept's, and that of the independent unit effects or of
the trends' first values. So c is normal, and drawing it is a Gibbs step.

If those n values have the sum S and the prior variance v, and the intercept lies d above its
prior's mean and has the prior variance u, then c has the precision p = n / v + 1 / u and the mean
(S / v - d / u) / p.
"""

import math

import numpy as np

from skepi._utils.validation import Array
from skepi.bayes import _codes as codes
from skepi.bayes._arrays import Arrays
from skepi.bayes._compile import add, compiled, total_of
from skepi.bayes._density import first_step_variance
from skepi.bayes._mean import intercept_of


@compiled
def shift_level(model: Arrays, e: int, x: Array, rng: np.random.Generator) -> None:
    """Make the trade for effect ``e``, if it is of those kinds and has an intercept."""
    effect, n_units = model.effects[e], model.counts.shape[1]
    number = intercept_of(model, effect.term_bits)
    if number < 0 or not (effect.kind == codes.UNIT or effect.kind == codes.TREND):
        return
    intercept, prior = model.effects[number], model.priors[number]
    values, level = x[effect.start : effect.stop], x[intercept.start : intercept.stop]
    variance = math.exp(2 * x[effect.scale_at])
    if effect.kind == codes.TREND:
        variance = first_step_variance(model, e, x)
    precision = n_units / variance + 1 / prior.level_variance
    level_excess = total_of(level) / len(level) - prior.level_mean
    shift = (
        total_of(values[:n_units]) / variance - level_excess / prior.level_variance
    ) / precision
    shift += rng.standard_normal() / math.sqrt(precision)
    add(values, -shift)
    add(level, shift)
