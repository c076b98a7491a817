"""The sampler's sweep, which makes these moves in this order.

- HAMILTONIAN moves all effects together, given their scales (`_hamiltonian`).
- LEVELS trades independent unit effects, or the trends, against their intercept (`_levels`).
- SCALES draws each scale given its effect (`_scales`).
- STRETCHES moves each scale together with its effect (`_scales`).
- BRIDGES redraws pieces of each unit's trend (`_bridges`).
- EXCHANGES trades the own term against the neighbours' term (`_exchange`).
- SWITCHES turns a term on or off, and lets the trends or the phase make up for it (`_switch`).
- SWAPS lets the mixture's phases change roles (`_swap`).
- SCALARS moves the shape, the second-order weight and the phase's regression (`_scalars`).

Each move keeps the posterior on its own, so any selection of them does. A move changes ``x`` in
place, and may leave ``work`` describing a proposal that it rejected. An argument ``e`` is always
the number of an effect.
"""

import math

import numpy as np

from skepi._utils.validation import Array
from skepi.bayes._arrays import Arrays, Work
from skepi.bayes._bridges import redraw_trends
from skepi.bayes._compile import entry_point
from skepi.bayes._density import (
    add_information,
    gradient_at,
    log_likelihood,
)
from skepi.bayes._exchange import exchange_intercepts
from skepi.bayes._hamiltonian import hamiltonian_move
from skepi.bayes._levels import shift_level
from skepi.bayes._mean import set_drivers
from skepi.bayes._scalars import move_scalars
from skepi.bayes._scales import draw_scale, stretch_all, stretch_partially
from skepi.bayes._swap import swap_phases
from skepi.bayes._switch import switch_against_phase, switch_against_trend
from skepi.bayes._tuning import LEAPFROG_STEP, Tuning

# The kinds of move, as bits.
HAMILTONIAN, SCALES, STRETCHES, LEVELS, SCALARS, EXCHANGES, SWITCHES, BRIDGES, SWAPS = (
    1 << bit for bit in range(9)
)
ALL_MOVES = 2 * SWAPS - 1

# The optimum in theory is 0.65 (Beskos et al. 2013). Stan's 0.8 moved the scales further on the
# papers' data, since a rejection also leaves them nothing new to follow.
_HAMILTONIAN_TARGET = 0.8
# The mass scales each effect to about unit variance, for which leapfrog steps of 2 are unstable.
_MAX_LEAPFROG_STEP = 1.0
# Each trajectory multiplies the size and the number of its steps by uniform factors in these
# ranges. It then can't keep returning to its start, and short steps get out of narrow regions.
_STEP_SIZE_JITTER = (0.5, 1.3)
_LENGTH_JITTER = (0.5, 1.5)


@entry_point
def run(
    model: Arrays,
    x: Array,
    work: Work,
    tuning: Tuning,
    negligible: Array,
    n_iterations: int,
    n_leapfrogs: int,
    rate: float,
    moves: int,
    rng: np.random.Generator,
) -> float:
    """Make ``n_iterations`` sweeps of ``x`` in place, and return the last `log_likelihood`.

    Afterwards ``work.mean`` belongs to ``x``, and ``work.spare[0]`` starts with the gradient there.
    ``negligible`` holds the thresholds of the partial stretch, ``n_leapfrogs`` is the typical
    length of a trajectory, and ``moves`` has the bits of the moves to make.

    A positive ``rate`` adapts the step sizes and gathers information. Adapting does not keep the
    posterior, so it is for warm-up only.
    """
    information, gathered, steps, ridges = tuning
    set_drivers(model, x, work)
    for _ in range(n_iterations):
        if moves & HAMILTONIAN:
            size = steps[LEAPFROG_STEP] * rng.uniform(*_STEP_SIZE_JITTER)
            n_steps = 1 + int(n_leapfrogs * rng.uniform(*_LENGTH_JITTER))
            accepted = hamiltonian_move(model, x, work, information, ridges, size, n_steps, rng)
            steps[LEAPFROG_STEP] = min(
                steps[LEAPFROG_STEP] * math.exp(rate * (accepted - _HAMILTONIAN_TARGET)),
                _MAX_LEAPFROG_STEP,
            )
        for e in range(len(model.effects)):
            if moves & LEVELS:
                shift_level(model, e, x, rng)
            if moves & SCALES and model.effects[e].scale_at >= 0:
                draw_scale(model, e, x, work, rng)
        if moves & STRETCHES:
            stretch_all(model, x, work, steps, rate, rng)
            stretch_partially(model, x, work, steps, rate, negligible, rng)
        if moves & BRIDGES:
            redraw_trends(model, x, work, rng)
        if moves & EXCHANGES:
            exchange_intercepts(model, x, work, rng)
        if moves & SWITCHES:
            switch_against_trend(model, x, work, negligible, rng)
            switch_against_phase(model, x, work, rng)
        if moves & SWAPS:
            swap_phases(model, x, work, rng)
        if moves & SCALARS:
            move_scalars(model, x, work, steps, rate, rng)
        if rate > 0:
            add_information(model, x, work, rng, gathered)
    gradient_at(model, x, work, work.spare[0, : model.n_smooth])
    return log_likelihood(model, x, work)
