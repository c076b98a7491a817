"""The mixture-link autoregression of Congdon (2022)."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skepi._formula.design import Design
from skepi._formula.parse import Formula, needed_columns
from skepi._panel.panel import Panel
from skepi._utils.validation import Array, check_choice
from skepi.bayes import _codes as codes
from skepi.bayes import _phase, _report
from skepi.bayes._base import BayesianEstimator, coefficient_effects
from skepi.bayes._dynamics import linked
from skepi.bayes._effect_paths import EffectPaths, Rule
from skepi.bayes._priors import Priors, resolve_priors
from skepi.bayes._structure import Effect, MeanTerm, Pair

# The paper's priors: the rate of the gamma ones, and the mean and variance of a trend's start.
_GAMMA_RATE = 0.01
_TREND_START = (0.0, 1.0)


class MixtureLinkAR(BayesianEstimator, stored_as="MixtureLinkAR"):
    r"""A Bayesian autoregression for counts that moves between explosive and stable phases.

    The count of unit :math:`i` in period :math:`t` has the mean

    .. math:: \mu_{it} = \rho_{it} y_{i,t-1} + \lambda_{it} \bar y_{i,t-1}
        + e^{x_{it}^\top \beta + u_i + \delta_{it}}

    where :math:`\bar y` is the mean over the neighbours and :math:`\delta_i` a random walk. Each
    coefficient mixes an unbounded and a bounded one by the period's weight:
    :math:`\rho_{it} = \omega_t e^{\alpha + g_i} + (1 - \omega_t) \mathrm{expit}(\kappa + g_i)`.

    Parameters
    ----------
    link : {"mixture", "log", "logit"}, default="mixture"
        The last two fix :math:`\omega` at 1 and at 0.
    graph : graph, optional
        In any form that `HHH4Regressor` takes, but the same in every period. Without one there
        is no neighbour term, and unit effects are independent.
    phase_effects : {"shared", "separate"}, default="shared"
        Whether the two phases share their spatial effects :math:`g`.
    future_phase : {"damped", "resample", "autoregressive", "prior", "last"}, default="damped"
        Where :math:`\omega` comes from after the last count. ``"damped"`` keeps the last one, and
        scales all coefficients so that unusual growth fades. The others take that of a random
        training period; an autoregression of its own past on the logit scale; its prior, which is
        the ``phase`` regression if there is one; or that of the last period, as in the paper,
        whose intervals are then too narrow.
    future_walks : {"damped", "random"}, default="damped"
        How the trends go on after the last count. With ``"damped"``, a steady trend keeps its
        level and a volatile one fades. ``"random"`` continues the random walks, as in the paper.
    endemic : str, default="0"
        The formula of :math:`x^\top \beta`. The paper centres covariates and has no intercept.
    phase : str, optional
        The formula of a beta regression for :math:`\omega`, over covariates of the period. By
        default :math:`\omega` is uniform a priori.
    trend_level : {"auto", "estimated", "zero"}, default="auto"
        Whether the trends get an intercept if ``endemic`` has none. The paper's have none.
        ``"auto"`` adds one if the first period, or most, have fewer cases than units.
    family, priors, n_chains, n_warmup, n_draws, thin, n_jobs, progress, random_state, time, unit
        As for `SpaceTimeARCount`.

    Attributes
    ----------
    draws_, coef_, waic_, p_waic_, n_obs_, converged_
        As for `SpaceTimeARCount`.

    References
    ----------
    Congdon (2022), "A model for highly fluctuating spatio-temporal infection data, with
    applications to the COVID epidemic", International Journal of Environmental Research and
    Public Health.
    """

    # Marks the kept draws in which the bounded phase is the faster, as (n_kept, 1).
    _phases_reversed: Array

    def __init__(
        self,
        link: str = "mixture",
        *,
        graph: Any = None,
        phase_effects: str = "shared",
        future_phase: str = "damped",
        future_walks: str = "damped",
        endemic: str | None = "0",
        phase: str | None = None,
        trend_level: str = "auto",
        family: str = "negbin",
        priors: Priors | None = None,
        n_chains: int = 2,
        n_warmup: int | None = None,
        n_draws: int | None = None,
        thin: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: Any = None,
        time: Hashable | None = None,
        unit: Hashable | list[Hashable] | None = None,
    ) -> None:
        self.link = link
        self.graph = graph
        self.phase_effects = phase_effects
        self.future_phase = future_phase
        self.future_walks = future_walks
        self.endemic = endemic
        self.phase = phase
        self.trend_level = trend_level
        self.family = family
        self.priors = priors
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.thin = thin
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state
        self.time = time
        self.unit = unit

    def _formulas(self) -> dict[str, Formula]:
        check_choice("link", self.link, ("mixture", "log", "logit"))
        check_choice("phase_effects", self.phase_effects, ("shared", "separate"))
        return self._parse(
            endemic=self.endemic, phase=self.phase if self.link == "mixture" else None
        )

    def _priors(self) -> dict[str, Pair]:
        return resolve_priors(self.priors, _GAMMA_RATE)

    def _compose(
        self, designs: dict[str, Design], spatial: int | None, priors: dict[str, Pair]
    ) -> tuple[list[MeanTerm], list[Effect]]:
        terms = [MeanTerm("end", codes.ENDEMIC_PART)]
        effects = coefficient_effects(designs["endemic"], "end", priors["coefficient"])
        if spatial is not None:
            effects.append(Effect("end.space", spatial, ("end",), precision=priors["precision"]))
        effects.append(Effect("trend", codes.TREND, ("end",), _TREND_START, priors["precision"]))
        autoregressions = [self._phase_terms("ar", codes.OWN_PART, codes.OWN)]
        if spatial == codes.CAR:
            autoregressions.append(self._phase_terms("ne", codes.NEIGHBOR_PART, codes.NEIGHBORS))
        for phases in autoregressions:
            terms += phases
            effects += self._slope_effects(phases, spatial, priors)
        if self.link == "mixture":
            effects.append(Effect("phase", codes.PHASE, terms=()))
        return terms, effects

    def _phase_terms(self, name: str, part: int, driver: int) -> list[MeanTerm]:
        """Return a driver's unbounded term, its bounded term, or both to be mixed."""
        if self.link == "log":
            return [MeanTerm(name, part, codes.EXP, driver)]
        if self.link == "logit":
            return [MeanTerm(name + "_logit", part, codes.EXPIT, driver)]
        return [
            MeanTerm(name, part, codes.EXP, driver, codes.GROWING),
            MeanTerm(name + "_logit", part, codes.EXPIT, driver, codes.STABLE),
        ]

    def _slope_effects(
        self, phases: list[MeanTerm], spatial: int | None, priors: dict[str, Pair]
    ) -> list[Effect]:
        """Return an intercept for each of a driver's terms, and their spatial effects."""
        names = tuple(term.name for term in phases)
        effects = [
            Effect(name + ".Intercept", codes.FIXED, (name,), priors["slope"]) for name in names
        ]
        if spatial is None:
            return effects
        # The terms of a group share one spatial effect, which is named after the first.
        groups = [names] if self.phase_effects == "shared" else [(name,) for name in names]
        precision = priors["slope_precision"]
        return effects + [
            Effect(group[0] + ".space", spatial, group, precision=precision) for group in groups
        ]

    def _fit_panel(self, panel: Panel, formulas: dict[str, Formula], earlier: Any) -> None:
        super()._fit_panel(panel, formulas, earlier)
        # How far the unbounded phase's coefficients exceed the bounded one's in an average unit.
        excess = np.zeros(len(self._vectors))
        for term in self._structure.terms:
            if term.mix != codes.UNMIXED:
                coefficient = linked(term.link, self.draws_[term.name + ".Intercept"].to_numpy())
                excess += coefficient if term.mix == codes.GROWING else -coefficient
        self._phases_reversed = excess[:, None] < 0

    def _check_future_rules(self) -> None:
        super()._check_future_rules()
        check_choice("future_phase", self.future_phase, _phase.RULES)

    def _unused_in_forecasts(self) -> list[Hashable]:
        if self.future_phase == "prior":
            return []
        # Under the other rules, the covariates of the phase's regression matter only to the fit.
        layout, columns = self._panel.layout, self._panel.columns
        available = [*columns, layout.time_name, layout.unit_name, "unit"]
        used = needed_columns([design.formula for design in self._structure.designs], available)
        return [name for name in columns if name not in used]

    def _rule(self, effect: Effect, paths: EffectPaths, panel: Panel) -> Rule:
        if effect.kind != codes.PHASE:
            return super()._rule(effect, paths, panel)
        if self.future_phase == "prior":
            return _phase.prior(paths, panel)
        return partial(getattr(_phase, self.future_phase), paths.history(effect))

    def _steers_growth(self, effect: Effect) -> bool:
        return effect.kind == codes.PHASE and self.future_phase == "damped"

    def mixing_weight(self, level: float = 0.95) -> pd.DataFrame:
        """Return the weight of the faster phase in each fitted period.

        That is usually the unbounded phase. But unless growth was explosive the two can change
        roles, and a draw in which the bounded one is faster gives one minus its weight.

        Parameters
        ----------
        level : float, default=0.95
            The level of the credible intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper`` by time.
        """
        structure = self._in_sample().structure
        phase = structure.effect("phase")
        if phase is None:
            # The weight is fixed at 1 by link="log", and at 0 by link="logit".
            unbounded = structure.terms[1].link == codes.EXP
            weights = np.full((1, structure.n_periods), float(unbounded))
        else:
            weights = special.expit(self._vectors[:, phase.span].astype(float))
            weights = np.where(self._phases_reversed, 1 - weights, weights)
        return pd.DataFrame(_report.describe(weights, level), self._panel.layout.time_index()[1:])

    def explosive_units(self, level: float = 0.95) -> pd.DataFrame:
        """Return how many units have a coefficient above 1 in each period.

        Parameters
        ----------
        level : float, default=0.95
            The level of the credible intervals.

        Returns
        -------
        DataFrame
            By time, with two levels of columns: the coefficient, then ``mean``, ``lower`` and
            ``upper``.
        """
        table = _report.by_period(
            self._in_sample(),
            self._panel.layout,
            level,
            lambda slopes, axis: (slopes > 1).sum(axis),
        )
        return table.drop(columns="p_above_1", level=1)
