"""The covariance of the random intercepts.

The estimate is the point where the coefficients maximise the penalised log-likelihood, and the
covariance maximises the marginal one with the coefficients held. Alternating between the two is
slow. Here each covariance step lets the coefficients follow on a quadratic expansion of the
likelihood, which by the envelope theorem has the same fixed point.
"""

from dataclasses import replace

import numpy as np

from skepi._arrow import join
from skepi._optimize import DenseCurvature, Optimum, Point, maximize
from skepi._validation import Array
from skepi.hhh4._objective import Expansion, Geometry, Objective, expansion_of

_MAX_ROUNDS = 100
_TOLERANCE = 1e-6
_FLAT = 1e-3


class WorkingMarginal:
    """The marginal log-likelihood of the free entries of ``L``, on a quadratic expansion."""

    def __init__(self, geometry: Geometry, expansion: Expansion, free: Array) -> None:
        self.geometry, self.expansion, self.free = geometry, expansion, free
        shared, local = geometry.parameters.split(expansion.at)
        effects = np.zeros_like(local)
        effects[:, geometry.parameters.random] = local[:, geometry.parameters.random]
        self._effects = join(np.zeros_like(shared), effects)
        self._slope_without_effects = expansion.gradient + expansion.information.dot(self._effects)
        self.modes: dict[bytes, Array] = {}

    def root(self, entries: Array) -> Array:
        """Return ``L`` given its free entries."""
        root = np.zeros(self.free.shape)
        root[self.free] = entries
        return root

    def evaluate(self, entries: Array) -> tuple[float, Array] | None:
        """Return the value up to a constant, and its gradient; keep the coefficients' mode."""
        geometry, information = self.geometry, self.expansion.information
        scale = geometry.scale(self.root(entries))
        factor = geometry.factor(information, scale)
        if not factor.positive_definite:
            return None
        pull = geometry.transform(self._slope_without_effects, scale.T)
        move = factor.solve(pull)
        self.modes[entries.tobytes()] = self.expansion.at - self._effects + move
        slope = self._slope_without_effects - information.dot(geometry.transform(move, scale))
        inverse = factor.inverse_blocks()
        gradient = information.split(slope)[1].T @ information.split(move)[1]
        gradient -= (information.local @ scale @ inverse.local).sum(axis=0)
        gradient -= (information.cross @ inverse.cross.swapaxes(1, 2)).sum(axis=0)
        random = geometry.parameters.random
        return (pull @ move - factor.logdet) / 2, gradient[random, random][self.free]

    def curvature(self, entries: Array, gradient: Array) -> DenseCurvature:
        """Difference the gradient; a direction the data say nothing about gets a floor."""
        identity, step = np.eye(len(entries)), 1e-5
        nearby = [self.evaluate(entries + step * direction) for direction in identity]
        matrix = (
            np.array([0 * gradient if at is None else gradient - at[1] for at in nearby]) / step
        )
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        values[np.abs(values) < _FLAT] = _FLAT
        # The metric keeps steps short: near a singular information the marginal has poles.
        return DenseCurvature((vectors * values) @ vectors.T, 25 * identity)

    def improve(self, entries: Array, known: DenseCurvature | None) -> Optimum | None:
        """Take one safeguarded Newton step, with the ``known`` curvature if there is one."""
        start = self.evaluate(entries)
        if start is None:
            return None
        curvature = known or self.curvature(entries, start[1])

        def objective(entries: Array) -> Point | None:
            result = self.evaluate(entries)
            return None if result is None else Point(*result, curvature, 1e-11)

        optimum = None
        for n_tries in (1, 8):
            point = Point(*start, curvature, 1e-11)
            optimum = maximize(objective, entries, max_iter=n_tries, point=point, tol=1e-4)
            if optimum.converged or not np.array_equal(optimum.x, entries):
                break
        return optimum


def fit_variances(objective: Objective, start: Array, free: Array) -> tuple[Objective, Optimum]:
    """Find the fixed point; return the objective there and its optimum."""
    entries, vector, curvature = objective.root[free], start, None
    mixer, n_iter = _AndersonMixer(), 0
    for _ in range(_MAX_ROUNDS):
        rough = maximize(objective, vector, tol=0.5)
        n_iter += rough.n_iter
        marginal = WorkingMarginal(objective.geometry, expansion_of(rough.point), free)
        step = marginal.improve(entries, curvature) if rough.converged else None
        if step is None:
            break
        if step.x.tobytes() not in marginal.modes and marginal.evaluate(step.x) is None:
            break
        before = np.concatenate([entries, rough.point_x])
        after = np.concatenate([step.x, marginal.modes[step.x.tobytes()]])
        change = np.abs(step.x - entries).max()
        settled = step.converged and change < _TOLERANCE and rough.value - rough.point.value < 1e-7
        assert isinstance(step.point.curvature, DenseCurvature)
        curvature = step.point.curvature if change < 0.02 and mixer.progressing else None
        state = after if settled else mixer.next(before, after, len(entries), near=change < 0.1)
        entries, vector = state[: len(entries)], state[len(entries) :]
        objective = replace(objective, root=marginal.root(entries))
        if settled:
            optimum = maximize(objective, vector)
            return objective, replace(optimum, n_iter=n_iter + optimum.n_iter)
    return objective, replace(maximize(objective, vector), converged=False, n_iter=n_iter)


class _AndersonMixer:
    """Extrapolates a slowly contracting iteration from its last few steps."""

    def __init__(self) -> None:
        self.images: list[Array] = []
        self.residuals: list[Array] = []
        self.progressing = True

    def next(self, before: Array, after: Array, n_leading: int, near: bool) -> Array:
        """Return the next state; the first ``n_leading`` entries weigh as much as all others."""
        residual = after - before
        residual[n_leading:] /= np.sqrt(len(residual))
        size = np.linalg.norm(residual)
        self.progressing = not self.residuals or bool(size < np.linalg.norm(self.residuals[-1]))
        keep = (
            slice(-4, None) if near and size < 3 * np.linalg.norm(self.residuals[-1:]) else slice(0)
        )
        self.images, self.residuals = [*self.images[keep], after], [*self.residuals[keep], residual]
        if len(self.images) == 1:
            return after
        weights = np.linalg.lstsq(np.diff(self.residuals, axis=0).T, residual, rcond=1e-8)[0]
        correction = weights @ np.diff(self.images, axis=0)
        return after - correction * min(1, 0.2 / (np.abs(correction).max() + 1e-300))
