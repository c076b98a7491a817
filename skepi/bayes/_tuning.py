"""What warm-up learns, and the Metropolis decision that adapts its own step size.

In all moves, ``steps`` holds the step sizes as in `Tuning`, and ``rate`` is how fast they adapt,
which is zero after warm-up.
"""

import math
from typing import NamedTuple

import numpy as np

from skepi._utils.validation import Array
from skepi.bayes._arrays import Arrays
from skepi.bayes._compile import HUGE, compiled

# The two places in `Tuning.steps` that belong to no single parameter.
LEAPFROG_STEP, PARTIAL_STRETCH_STEP = 0, -1

# The best acceptance rate of a random walk in one dimension (Gelman, Roberts and Gilks 1996).
_METROPOLIS_TARGET = 0.44
# Where the posterior is flat, a step size would grow without end. Steps are on a log or logit
# scale, on which 3 is already a factor of 20.
_MAX_METROPOLIS_STEP = 3.0
# The shape and the scales mix slowly and are cheap to move, so they get up to this many proposals.
N_TRIES = 3


class Tuning(NamedTuple):
    """What warm-up learns.

    Attributes
    ----------
    information : ndarray of shape (n_smooth,)
        The estimate of the likelihood's information that enters the Hamiltonian mass.
    gathered : ndarray of shape (n_smooth,)
        The sum of this window's draws of the information, from which the next estimate is made.
    steps : ndarray of shape (len(x) - n_smooth + 2,)
        The leapfrog step size, then a step size for each parameter after the effects, and last
        that of the trend's partial stretch.
    ridges : ndarray of shape (n_ridges, n_smooth)
        The directions in which the Hamiltonian move has further momenta.
    """

    information: Array
    gathered: Array
    steps: Array
    ridges: Array


@compiled
def step_of(model: Arrays, position: int) -> int:
    """Return the place in ``steps`` of the parameter ``x[position]``."""
    return position + 1 - model.n_smooth


@compiled
def metropolis(change: float, steps: Array, j: int, rate: float, rng: np.random.Generator) -> bool:
    """Decide on a proposal whose log acceptance ratio is ``change``, and adapt ``steps[j]``.

    The step size grows after a likely proposal and shrinks after an unlikely one.
    """
    probability = math.exp(min(change, 0.0)) if abs(change) < HUGE else 0.0
    steps[j] = min(
        steps[j] * math.exp(rate * (probability - _METROPOLIS_TARGET)), _MAX_METROPOLIS_STEP
    )
    return rng.random() < probability
