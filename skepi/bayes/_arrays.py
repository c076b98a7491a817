"""A model and its data as plain arrays, which is how the compiled sampler sees them.

`_structure` explains the model and the layout of the parameter vector ``x``. The three tables
here repeat a `Structure` as record arrays, whose columns compiled code reads by name.

A *grid* has the shape (n_periods, n_units). It leaves out the panel's first period, on which the
model conditions, and its units are in the structure's order. A *cell* is one entry of a grid.
"""

from typing import Any, NamedTuple

import numpy as np

from skepi._utils.validation import Array

# One row of a table.
Row = Any
# The Hamiltonian move needs the most vectors of `Work.spare`.
N_SPARE = 7

EFFECT_COLUMNS = np.dtype(
    [
        ("kind", np.int64),
        # The effect's values are x[start:stop].
        ("start", np.int64),
        ("stop", np.int64),
        # Bit k is set if the effect enters the predictor of term k.
        ("term_bits", np.int64),
        # The covariate that multiplies it, as an index into `Arrays.columns`, or -1.
        ("column", np.int64),
        # The position of its log scale in x, or -1.
        ("scale_at", np.int64),
    ],
    align=True,
)
PRIOR_COLUMNS = np.dtype(
    [
        # The normal prior of a fixed effect, of a walk's mean over time, or of a trend's start.
        ("level_mean", np.float64),
        ("level_variance", np.float64),
        # The gamma prior of the effect's precision, which is one over its squared scale.
        ("gamma_shape", np.float64),
        ("gamma_rate", np.float64),
    ],
    align=True,
)
TERM_COLUMNS = np.dtype(
    [
        ("link", np.int64),
        ("driver", np.int64),
        ("mix", np.int64),
        # 1 if the predictor needs a whole grid, for a trend, an interaction, a covariate or an
        # offset. Otherwise it is a unit's part plus a period's part, which is cheaper.
        ("by_cell", np.int64),
    ],
    align=True,
)


class Arrays(NamedTuple):
    """The model and its data. All chains share one, and none writes to it."""

    # The tables: `effects` and `priors` have a row per effect, and `terms` has a row per term.
    effects: Array
    priors: Array
    terms: Array
    # Whether the terms add up to the log of the mean, and not to the mean itself.
    log_link: bool
    # The effects fill x[:n_smooth].
    n_smooth: int
    # Grids of the counts, and of 1.0 where a count is fitted. Both are 0 in the other cells.
    counts: Array
    used: Array
    # The distinct positive counts and how often each occurs, which saves calls of lgamma.
    distinct_counts: Array
    multiplicity: Array
    # The grid of the endemic offset, and the covariates as (n_columns, n_periods, n_units).
    offset: Array
    columns: Array
    # The grid of the counts one period earlier; under the log link, of their log1p.
    own: Array
    # Its weighted sums over the first- and the second-order neighbours: (2, n_periods, n_units).
    neighbor_sums: Array
    # The weights into each unit, as a CSR matrix. `inflow_weights` is (2, n_entries), with a row
    # for each order of neighbours.
    inflow_pointers: Array
    inflow_sources: Array
    inflow_weights: Array
    # Each adjacent pair once, as (n_edges, 2), and the connected part that each unit lies in.
    edges: Array
    part: Array
    n_parts: int
    # For each unit, one over the number of units in its part.
    part_share: Array
    # The number of the effect that is the trend, and of the term that it enters.
    trend: int
    trend_term: int
    # Positions in x, as in `Structure`. Each is -1 if the model has no such parameter.
    shape_at: int
    second_order_at: int
    regression_at: int
    # The covariates of the phase's regression, as (n_periods, n_coefficients).
    phase_design: Array
    # One gamma prior serves the negative binomial's shape and the precision of that regression.
    scalar_gamma_shape: float
    scalar_gamma_rate: float
    # The normal prior of each of the regression's coefficients.
    regression_mean: float
    regression_variance: float


class Work(NamedTuple):
    """One chain's scratch space, which also holds the results of the last evaluation."""

    # The parts of each term's predictor: (n_terms, n_units), (n_terms, n_periods) and (n_terms,
    # n_periods, n_units). `_mean.forward` leaves a by-cell term's coefficients in `by_cell`, and
    # `_mean.backward` overwrites all three with derivatives.
    by_unit: Array
    by_period: Array
    by_cell: Array
    # The coefficient of any other term k is unit_factor[k, i] * period_factor[k, t].
    unit_factor: Array
    period_factor: Array
    # A grid for each driver, indexed by its code.
    drivers: Array
    # The entries of the inflow matrix with both orders combined, adding up to 1 for each unit.
    weights: Array
    # Grids of the sum of the terms, of the mean, and of the log-likelihood's derivative in the sum.
    # Except under the log link, the first two are one array.
    total: Array
    mean: Array
    adjoint: Array
    # Two numbers for each unit and one for each connected part, which any function may overwrite.
    step: Array
    pull: Array
    by_part: Array
    # Room for N_SPARE vectors as long as x, which belongs to the move that is being made.
    spare: Array
