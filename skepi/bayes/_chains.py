"""Starting, warming up and running the chains."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from skepi import _negbin
from skepi._validation import Array
from skepi.bayes import _arrays as a
from skepi.bayes import _moves
from skepi.bayes._arrays import Arrays
from skepi.bayes._data import new_work
from skepi.bayes._posterior import ChainState, Draws
from skepi.bayes._structure import Structure

N_LEAPFROGS = 14


class Chain:
    """One Markov chain, which moves its state in place."""

    def __init__(
        self, model: Arrays, state: ChainState, rng: np.random.Generator, tick: Callable[[int], Any]
    ) -> None:
        self.model, self.state, self.rng, self.tick = model, state, rng, tick
        self.work = new_work(model)
        self.below = negligible_trend(model)

    def run(self, n_iterations: int, rate: float = 0.0, moves: int = _moves.ALL_MOVES) -> float:
        """Make some sweeps, in pieces short enough to show progress and to be interrupted."""
        tuning, value = _moves.Tuning(self.state.information, self.state.steps), np.nan
        piece = max(200_000 // self.model.counts.size, 1)
        for done in range(0, max(n_iterations, 1), piece):
            size = min(piece, n_iterations - done)
            value = _moves.run(
                self.model,
                self.state.x,
                self.work,
                tuning,
                self.below,
                size,
                N_LEAPFROGS,
                rate,
                moves,
                self.rng,
            )
            self.tick(size)
        return value

    def warm_up(self, n_iterations: int, cold: bool) -> None:
        """Adapt ever more slowly. From a cold start the scales are held at first."""
        shares = np.diff(np.round(n_iterations * np.array([0, 0.1, 0.4, 0.7, 1]))).astype(int)
        self.run(
            int(shares[0]), 0.3, _moves.HAMILTONIAN | _moves.SCALARS if cold else _moves.ALL_MOVES
        )
        for size, rate in zip(shares[1:].tolist(), (0.2, 0.06, 0.015), strict=True):
            self.run(size, rate)

    def sample(self, n_draws: int, thin: int, keep_every: int) -> Draws:
        """Record the scalars and WAIC's sums at every draw, and whole vectors at some."""
        model, x = self.model, self.state.x
        used = model.used > 0
        counts = model.counts[used]
        distinct, code = np.unique(counts, return_inverse=True)
        log_factorial = special.gammaln(distinct + 1)
        draws = Draws.allocate(n_draws, keep_every, len(x), len(counts))
        for draw in range(n_draws):
            self.run(thin)
            psi, mean = (
                np.exp(-x[model.shape_at]) if model.shape_at >= 0 else 1e-100,
                self.work.mean[used],
            )
            constant = (_negbin.log_rising(distinct, np.array(psi)) - log_factorial)[code]
            draws.record(
                draw,
                x,
                constant + counts * np.log(mean) - (counts + 1 / psi) * np.log1p(psi * mean),
            )
        return draws


def negligible_trend(model: Arrays) -> Array:
    """Return the level below which a trend hardly changes each cell's likelihood, if it is a log."""
    if model.log_link:
        return np.empty(0)
    noise = np.sqrt(model.counts + 0.03 * model.counts**2 + 1)
    trend = model.effects[model.effects[:, a.KIND] == a.TREND][0]
    return (np.log(0.5 * noise) - (model.offset if trend[a.TERMS] == 1 else 0)).ravel()


def cold_start(structure: Structure, model: Arrays, rng: np.random.Generator) -> ChainState:
    """Start with flat trends, so that the autoregression gets the first chance to explain the counts."""
    x = np.zeros(structure.size)
    levels = {a.OWN: -0.5, a.NEIGHBORS: -1.2, a.OWN_MEAN: -2.5, a.NEIGHBOR_MEAN: -2.5}
    terms = {term.name: term for term in structure.terms}
    for effect in structure.effects:
        if effect.scale_at >= 0:
            x[effect.scale_at] = np.log(0.1 if structure.log_link else 0.3)
        if effect.kind in (a.FIXED, a.WALK) and effect.column < 0:
            term = terms[effect.terms[0]]
            level = levels.get(term.driver, -model.offset.mean() - (not structure.log_link))
            x[effect.span] = (
                level + {a.GROWING: 0.7, a.STABLE: -0.7}.get(term.mix, 0) + rng.normal(0, 0.1)
            )
    if structure.shape_at >= 0:
        x[structure.shape_at] = np.log(3)
    if structure.regression_at >= 0:
        x[-1] = np.log(2)
    steps = np.full(structure.size - structure.n_smooth + 2, 0.1)
    steps[0] = 0.02
    state = ChainState(x, np.zeros(structure.n_smooth), steps)
    work = new_work(model)
    _moves.set_drivers(model, x, work)
    for _ in range(16):
        _moves.add_information(model, x, work, rng, state.information)
    state.information /= 16
    return state


def warm_start(
    structure: Structure, earlier: Structure, state: ChainState, units: Array, shift: int
) -> ChainState:
    """Carry a chain over to more periods; its walks stay flat over the new ones.

    ``units`` gives each unit's place in the earlier order, and ``shift`` the periods dropped.
    """
    source = np.arange(earlier.size)
    periods = np.clip(np.arange(structure.n_periods) + shift, 0, earlier.n_periods - 1)
    places = {
        a.FIXED: np.zeros(1, int),
        a.WALK: periods,
        a.PHASE: periods,
        a.TREND: (periods[:, None] * len(units) + units).ravel(),
    }
    smooth = np.concatenate(
        [source[effect.span][places.get(effect.kind, units)] for effect in earlier.effects]
    )
    return ChainState(
        state.x[np.append(smooth, source[earlier.n_smooth :])],
        state.information[smooth],
        state.steps.copy(),
    )
