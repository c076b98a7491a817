"""Two moves of an effect's scale: given the effect, and together with it."""

import math

import numpy as np

from skepi._utils.validation import Array
from skepi.bayes import _codes as codes
from skepi.bayes._arrays import Arrays, Work
from skepi.bayes._compile import assign, clear, compiled, dot, flat, log, total_of
from skepi.bayes._density import effect_prior, log_likelihood, roughness
from skepi.bayes._mean import ALL_TERMS, forward
from skepi.bayes._tuning import N_TRIES, PARTIAL_STRETCH_STEP, metropolis, step_of

# Every stretch is proposed in at least this share of the sweeps, so that its step size can adapt.
_LEAST_STRETCH_SHARE = 0.1


@compiled
def draw_scale(model: Arrays, e: int, x: Array, work: Work, rng: np.random.Generator) -> None:
    """Draw a scale given its effect.

    The gamma prior of the precision is conjugate: given the sum of squares Q with d degrees of
    freedom, the precision is Gamma(shape + d / 2, rate + Q / 2). So this is a Gibbs step, except
    for a trend with an uncertain start.
    """
    effect, prior = model.effects[e], model.priors[e]
    squares, freedom = roughness(model, effect, x, work)
    n_first = model.counts.shape[1] * (effect.kind == codes.TREND)
    first = x[effect.start : effect.start + n_first]
    # A trend that starts at exactly zero has its first values as further steps.
    if prior.level_variance == 0:
        squares, freedom = squares + dot(first, first), freedom + len(first)
    old_variance = math.exp(2 * x[effect.scale_at])
    new_variance = (prior.gamma_rate + squares / 2) / rng.standard_gamma(
        prior.gamma_shape + freedom / 2
    )
    if prior.level_variance > 0 and len(first):
        # A trend's uncertain start is not conjugate, so the draw is only a proposal. It is
        # accepted by the ratio of the first period's densities, which the draw left out.
        before = old_variance + prior.level_variance
        after = new_variance + prior.level_variance
        change = len(first) * math.log(before / after) + dot(first, first) * (
            1 / before - 1 / after
        )
        if math.log(rng.random()) > change / 2:
            return
    x[effect.scale_at] = math.log(new_variance) / 2


@compiled
def _stretch(model: Arrays, e: int, moved: Array, log_factor: float, thresholds: Array) -> float:
    """Stretch an effect together with its scale in ``moved``; return the log Jacobian.

    The scale and the effect's deviations are multiplied by the same factor. The Jacobian is that
    factor to the power of the number of free values that were stretched.

    If ``thresholds`` is not empty, it has one for each cell of a trend, and the stretch
    is *partial*: only the depths below the thresholds are stretched, where the trend is too small
    to matter. No value crosses its threshold, so the inverse factor undoes this too.
    """
    effect, factor = model.effects[e], math.exp(log_factor)
    values = moved[effect.start : effect.stop]
    moved[effect.scale_at] += log_factor
    if len(thresholds):
        freedom = 0
        for j in range(len(values)):
            depth = min(values[j] - thresholds[j], 0.0)
            values[j] += (factor - 1) * depth
            freedom += depth < 0
        return freedom * log_factor
    # A walk is stretched about its mean, which acts as an intercept.
    centre = total_of(values) / len(values) if effect.kind == codes.WALK else 0.0
    for j in range(len(values)):
        values[j] = centre + factor * (values[j] - centre)
    # A walk's mean and the sums of a CAR effect are not stretched.
    freedom = len(values) - (effect.kind == codes.WALK) - (effect.kind == codes.CAR) * model.n_parts
    return freedom * log_factor


@compiled
def _set_thresholds(model: Arrays, x: Array, work: Work, negligible: Array, out: Array) -> None:
    """Fill ``out`` with the trend that gives its term the ``negligible`` log size in each cell.

    That depends on the term's other effects, which a stretch of the trend leaves as they are.
    """
    trend, term = x[model.effects[model.trend].start :], flat(work.by_cell[model.trend_term])
    for c in range(len(out)):
        out[c] = negligible[c] + trend[c] - log(term[c])


@compiled
def _restore_zero_sums(model: Arrays, values: Array, means: Array) -> None:
    """Take the rounding error out of a CAR effect's sums; ``means`` is scratch space by part.

    Each stretch multiplies that error and no other move reduces it, so it would grow without bound.
    """
    clear(means)
    for i in range(len(values)):
        means[model.part[i]] += values[i] * model.part_share[i]
    for i in range(len(values)):
        values[i] -= means[model.part[i]]


@compiled
def stretch_all(
    model: Arrays,
    x: Array,
    work: Work,
    steps: Array,
    rate: float,
    negligible: Array,
    rng: np.random.Generator,
) -> None:
    """Propose to stretch each effect that has a scale, by a factor whose log is normal.

    Where the data say little about an effect, it and its scale pin each other down, and
    `draw_scale` alone would creep. The opposite log factor is equally likely and undoes a stretch,
    so accepting by the posterior ratio times the Jacobian keeps the posterior.
    """
    forward(model, x, work, ALL_TERMS)
    current, moved = log_likelihood(model, x, work), work.spare[0]
    thresholds = work.spare[1, : len(negligible)]
    # The terms whose coefficients in `work` may be those of a rejected proposal.
    stale = 0
    for e, effect in enumerate(model.effects):
        if effect.scale_at < 0:
            continue
        # `draw_scale` moves the log scale of n values by about 1 / sqrt(n), so a stretch is worth
        # its time in proportion to n times its squared step. The count is rounded at random.
        whole = step_of(model, effect.scale_at)
        worth = steps[whole] ** 2 * (effect.stop - effect.start)
        n_whole = int(min(max(worth, _LEAST_STRETCH_SHARE), N_TRIES) + rng.random())
        # A trend is stretched first as a whole and then partially.
        n_partial = N_TRIES if e == model.trend and len(negligible) else 0
        if n_partial:
            forward(model, x, work, stale)
            _set_thresholds(model, x, work, negligible, thresholds)
        for attempt in range(n_whole + n_partial):
            partial = attempt >= n_whole
            j = PARTIAL_STRETCH_STEP if partial else whole
            below = thresholds if partial else thresholds[:0]
            assign(moved, x)
            change = _stretch(model, e, moved, steps[j] * rng.standard_normal(), below)
            change += effect_prior(model, e, moved, work) - effect_prior(model, e, x, work)
            forward(model, moved, work, stale | effect.term_bits)
            stale = effect.term_bits
            proposed = log_likelihood(model, moved, work)
            if metropolis(change + proposed - current, steps, j, rate, rng):
                assign(x, moved)
                current = proposed
        if effect.kind == codes.CAR:
            _restore_zero_sums(model, x[effect.start : effect.stop], work.by_part)
