"""Metropolis moves of the shape, the second-order weight and the phase's regression."""

import numpy as np

from skepi._utils.validation import Array
from skepi.bayes._arrays import Arrays, Work
from skepi.bayes._compile import compiled
from skepi.bayes._density import effect_prior, log_likelihood, scalar_prior, shape_terms
from skepi.bayes._mean import ALL_TERMS, NO_TERMS, forward, set_drivers
from skepi.bayes._tuning import N_TRIES, metropolis, step_of


@compiled
def _move_shape(
    model: Arrays, x: Array, work: Work, steps: Array, rate: float, rng: np.random.Generator
) -> None:
    """Move the log shape by normal Metropolis steps; ``work.mean`` must be current."""
    j = model.shape_at
    current = log_likelihood(model, x, work) + shape_terms(model, x)
    for _ in range(N_TRIES):
        old = x[j]
        x[j] += steps[step_of(model, j)] * rng.standard_normal()
        proposed = log_likelihood(model, x, work) + shape_terms(model, x)
        if metropolis(proposed - current, steps, step_of(model, j), rate, rng):
            current = proposed
        else:
            x[j] = old


@compiled
def move_scalars(
    model: Arrays, x: Array, work: Work, steps: Array, rate: float, rng: np.random.Generator
) -> None:
    """Move each scalar that is not a scale by a normal Metropolis step.

    The proposals are symmetric, so each is accepted by the ratio of the densities that it changes.
    """
    forward(model, x, work, ALL_TERMS)
    if model.shape_at >= 0:
        _move_shape(model, x, work, steps, rate, rng)
    for j in range(model.n_smooth, len(x)):
        in_regression = 0 <= model.regression_at <= j
        if not (in_regression or j == model.second_order_at):
            continue
        old, change = x[j], 0.0
        # The first pass subtracts the log density of the current value. The second makes the
        # proposal and adds its log density.
        for sign in (-1, 1):
            x[j] += (sign > 0) * steps[step_of(model, j)] * rng.standard_normal()
            change += sign * scalar_prior(model, x)
            if in_regression:
                # The regression reaches the counts only through the phase, the last effect.
                change += sign * effect_prior(model, len(model.effects) - 1, x, work)
            else:
                set_drivers(model, x, work)
                forward(model, x, work, NO_TERMS)
                change += sign * log_likelihood(model, x, work)
        if not metropolis(change, steps, step_of(model, j), rate, rng):
            x[j] = old
            set_drivers(model, x, work)
