"""The damped rule for growth after the last count, which both estimators share.

A path's *growth* is the number of cases that one case leads to a period later, in its own unit and
in the neighbours together. Growth compounds, so it decides a forecast far more than any single
coefficient does. The rule therefore keeps the coefficients' walks, or the mixing weight, at their
latest values, and multiplies all coefficients by one factor. With g the log of the growth, that
factor makes

    g[t] = r + persistence (g[t - 1] - r) + noise.

The *reference* r is the growth at which the total count would stay level, held within the quartiles
of the fitted periods. The noise is as wide as the recursion's residuals in those periods suggest.
It follows Laplace's distribution, since calm periods alternate with sudden changes.

No rise lasts, and one that did on a few paths would decide the mean far ahead. So at h periods
after the last count, a growth above 1 is raised to the power (2/3)^(h - 1). These powers add up to
3, so a steady growth G multiplies the counts by no more than G^3, however far ahead.

So that periods can be compared, g is that of cases spread over the units as in training, and takes
any interaction at its last fitted value. The power, and the limit of `_growth_limit`, act on the
growth of each path's actual counts. Under the log link they act on that of the whole mean, as far
as it goes beyond the largest training total.

The constants were chosen by the backtests in docs/benchmarks.md. Arrays have a row for each path.
"""

from functools import cached_property

import numpy as np

from skepi._panel.panel import Panel
from skepi._panel.stepping import Latent, Past, PeriodForecast
from skepi._utils.validation import Array
from skepi.bayes import _codes as codes
from skepi.bayes._dynamics import PosteriorDynamics, linked, phase_weight
from skepi.bayes._effect_paths import LEAD, EffectPaths
from skepi.bayes._filter import FilteredDynamics
from skepi.bayes._structure import MeanTerm

_PERSISTENCE = 0.4
# The fitted periods' growth also holds the error of its own estimate, and a window often starts
# with small and erratic counts. So its residuals are wider than the changes to come.
_NOISE_SHARE = 0.8
# The power to which a growth above 1 is raised shrinks by this factor in each period.
_RISE_FADING = 2 / 3
# Growth is limited to a multiple of the fastest in the training data, or to the least limit. The
# added cases keep a rise from almost nothing from counting as fast.
_HEADROOM, _LEAST_LIMIT, _ADDED_CASES = 1.5, 3.0, 10
# Each unit counts as having had this many more cases, so that there are some to spread.
_TOKEN_CASES = 1e-3
# A floor that keeps zero out of logarithms and denominators.
_TINY = 1e-100
# The key under which a state holds its log growth, and the last word of that rule's seed.
_GROWTH, _GROWTH_STREAM = "growth", 3
# The own and the neighbours' component of the mean.
_EPIDEMIC_PARTS = slice(codes.OWN_PART, None)


def _row_totals(values: Array) -> Array:
    """Add up each path's values over the units, as a column."""
    return values.sum(axis=1, keepdims=True)


def _growth_limit(counts: Array) -> float:
    """Return the fastest growth that is credible after the training ``counts``.

    A coefficient that few cases have tested follows its vague prior, whose exponential has no
    usable mean. The limit is there for such draws, and others stay well below it.
    """
    # Only units with a count in both periods tell of growth.
    later, earlier = counts[1:], counts[:-1]
    both = ~np.isnan(later + earlier)
    rises = later.sum(axis=1, where=both) / (earlier.sum(axis=1, where=both) + _ADDED_CASES)
    return float(max(_HEADROOM * rises.max(), _LEAST_LIMIT))


def _restraint(growth: Array, limit: float, lead: Array) -> Array:
    """Return the factor that holds a growth to the limit, and lets a rise fade with the lead."""
    rise = np.maximum(growth, 1)
    return np.minimum(rise, limit) ** (_RISE_FADING ** (lead - 1)) / rise


class _GrowthRule:
    """Draws the next log growth, given that of the fitted periods as (n_paths, n_periods)."""

    def __init__(self, fitted: Array) -> None:
        self._quartiles = np.quantile(fitted, [0.25, 0.75], axis=1, keepdims=True)
        residuals = fitted[:, 1:] - _PERSISTENCE * fitted[:, :-1]
        spread = residuals.std(axis=1, keepdims=True) if residuals.size else 0.0
        # Laplace's distribution has a standard deviation of sqrt(2) times its scale.
        self._noise_scale = _NOISE_SHARE * spread / np.sqrt(2)

    def draw(
        self, latest: Array, endemic: Array, last_total: Array, rng: np.random.Generator
    ) -> Array:
        """Return the next log growth, given the totals of the endemic mean and the last counts."""
        level = 1 - endemic / last_total
        reference = np.log(np.maximum(level, _TINY)).clip(*self._quartiles)
        noise = self._noise_scale * rng.laplace(size=latest.shape)
        return reference + _PERSISTENCE * (latest - reference) + noise


class DampedDynamics(FilteredDynamics):
    """Dynamics that hold the growth after the last count to a limit, and may steer it.

    Parameters
    ----------
    paths, panel, periods
        As for `PosteriorDynamics`.
    training : Panel
        The training data.
    steered : bool
        Whether growth follows the recursion. If not, it is still held to the limit, and a rise
        still fades under the log link or with an interaction.
    """

    def __init__(
        self, paths: EffectPaths, panel: Panel, periods: Array, training: Panel, steered: bool
    ) -> None:
        super().__init__(paths, panel, periods)
        self._counts, self._steered = training.counts, steered
        self._limit = _growth_limit(training.counts)
        self._largest_total = np.nansum(training.counts + 1, axis=1).max()
        self._at_training_end = PosteriorDynamics(paths, training, np.array([paths.last_fitted]))

    def step(self, period: int, past: Past) -> PeriodForecast:
        """Return the distribution of the counts in a period."""
        if period <= self.paths.last_fitted:
            return super().step(period, past)
        latent = self.paths.latent_in(period, past.latent)
        parts = self._parts(period, past, latent)
        if not self._steered:
            return self._restrained(parts, past, latent)
        rng = np.random.default_rng([self.paths.seed, period, _GROWTH_STREAM])
        unsteered, endemic = self._log_growth(latent), _row_totals(self._held_endemic(latent))
        # A state that was fitted or filtered holds no growth, since its own applies.
        latest = (past.latent or {}).get(_GROWTH, unsteered)
        latent[_GROWTH] = self._rule.draw(latest, endemic, self._last_total(past), rng)
        parts[_EPIDEMIC_PARTS] *= np.exp(latent[_GROWTH] - unsteered)
        return self._restrained(parts, past, latent)

    def _learned(self, period: int, past: Past, latent: Latent) -> PeriodForecast:
        return self._restrained(self._parts(period, past, latent), past, latent)

    def _restrained(self, parts: Array, past: Past, latent: Latent) -> PeriodForecast:
        """Return the distribution with these parts, once `_restraint` has scaled them in place."""
        lead = np.ones((1, parts.shape[2]))
        if self._steered or self.structure.log_link or self._interactions():
            lead = np.maximum(lead, latent[LEAD])[:, self._to_panel_order]
            # A silent unit follows the growth that the others report, as long as most of them do.
            lead = np.minimum(lead, np.median(lead))
        if self.structure.log_link:
            # The terms multiply, and a rise may be a return to the usual level and no growth.
            log_mean = self._held_endemic(latent) + parts[_EPIDEMIC_PARTS].sum(axis=0)
            total = _row_totals(linked(codes.EXP, log_mean))
            growth = total / np.maximum(self._last_total(past), self._largest_total)
            parts[codes.ENDEMIC_PART] += np.log(_restraint(growth, self._limit, lead))
        else:
            growth = _row_totals(parts[_EPIDEMIC_PARTS].sum(axis=0)) / self._last_total(past)
            parts[_EPIDEMIC_PARTS] *= _restraint(growth, self._limit, lead)
        return self._from_parts(parts, past, latent)

    def _held_endemic(self, latent: Latent) -> Array:
        """Return the endemic component under the covariates of the last fitted period.

        A total under the period's own covariates would make a unit's forecast depend on the rows
        of the other units, which need not have been given.
        """
        held, period = self._at_training_end, self.paths.last_fitted
        terms = [term for term in self.structure.terms if term.part == codes.ENDEMIC_PART]
        endemic = np.sum([held._coefficient(term, period, latent) for term in terms], axis=0)
        return np.asarray(endemic[:, self._to_panel_order])

    def _last_total(self, past: Past) -> Array:
        """Return the total that growth starts from; with lagged means, at least that of those."""
        total = np.maximum(_row_totals(past.own[0]), _TINY)
        if self.structure.has_lagged_means and past.mean is not None:
            return np.maximum(total, _row_totals(past.mean))
        return total

    @cached_property
    def _rule(self) -> _GrowthRule:
        shared = [e for e in self.paths.varying if e.kind not in codes.VARY_BY_CELL]
        return _GrowthRule(self._log_growth({e.name: self.paths.history(e) for e in shared}))

    @cached_property
    def _growth_by_term(self) -> list[tuple[MeanTerm, Array]]:
        """Each term's growth apart from its walk or phase, with cases spread as in training."""
        cases = np.nansum(self._counts, axis=0)[None, self.structure.order] + _TOKEN_CASES
        cases /= cases.sum()
        drivers = {codes.OWN_PART: cases, codes.NEIGHBOR_PART: self.neighbor_mean(cases)}
        period = self.paths.last_fitted
        latent, by_term = self._without_walks(self.paths.fitted(period)), []
        for term in self.structure.terms:
            if term.part in drivers:
                coefficients = linked(term.link, self._predictor(term, period, latent))
                by_term.append((term, _row_totals(coefficients * drivers[term.part])))
        return by_term

    def _log_growth(self, latent: Latent) -> Array:
        """Return the log growth under a state's walks or phase, which may have many columns."""
        growth: Array | float = _TINY
        for term, rest in self._growth_by_term:
            walk = linked(codes.EXP, self._walks_in(term, self.first, latent))
            growth = growth + rest * walk * phase_weight(term, latent)
        return np.asarray(np.log(growth))
