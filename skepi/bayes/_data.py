"""Reading the graph, the covariates and the counts into the arrays of the compiled sampler.

Everything returned here has its units in the structure's order. Arrays are made contiguous and
given fixed types, because numba compiles the sampler anew for any other layout.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skepi._formula.design import Design
from skepi._panel.graph import adjacency_orders
from skepi._panel.graph_reading import read_network
from skepi._panel.panel import Panel, carry_forward
from skepi._utils.validation import Array
from skepi.bayes import _codes as codes
from skepi.bayes._arrays import EFFECT_COLUMNS, N_SPARE, PRIOR_COLUMNS, TERM_COLUMNS, Arrays, Work
from skepi.bayes._structure import Structure


def read_neighbors(
    graph: Any, panel: Panel, order: Array, second_order: bool
) -> tuple[list[sparse.csr_array], sparse.csr_array]:
    """Return the flows into each unit by order, and the adjacency, for the units in ``order``."""
    empty = sparse.csr_array((len(order), len(order)))
    if graph is None:
        return [empty, empty], empty
    network = read_network(graph, panel.layout)
    flows = network.static()
    second = empty
    if second_order:
        # On a weighted graph, a second-order neighbour counts like the unit's mean first-order one.
        mean = flows.sum(axis=0) / np.maximum((flows > 0).sum(axis=0), 1)
        second = (adjacency_orders(flows, 2) == 2) @ sparse.diags_array(mean)
    # A flow runs from its row to its column, so the transpose has a row per receiving unit.
    first, second, adjacency = (
        sparse.csr_array(sparse.csr_array(matrix)[order][:, order]).sorted_indices()
        for matrix in (flows.T, second.T, network.adjacency())
    )
    return [first, second], adjacency


def design_grids(structure: Structure, panel: Panel, periods: Array) -> tuple[Array, Array]:
    """Return all designs' columns as (columns, periods, units), and the endemic offset."""
    scope, shape = panel.grid_cells(periods).scope(), (len(periods), len(structure.order))
    matrices = [design.evaluate(scope) for design in structure.designs]
    columns = np.concatenate([m.shared for m in matrices]).reshape(-1, *shape)
    offset, order = matrices[0].offset.reshape(shape), structure.order
    return np.ascontiguousarray(columns[:, :, order]), np.ascontiguousarray(offset[:, order])


def phase_grid(design: Design | None, panel: Panel, periods: Array) -> Array:
    """Return the design of the mixing weight's regression as (periods, columns)."""
    if design is None:
        return np.empty((len(periods), 0))
    values = design.evaluate(panel.grid_cells(periods).scope()).shared.reshape(
        len(design.names), len(periods), -1
    )
    # values is (columns, periods, units). The tolerance allows for rounding.
    differs = np.ptp(values, axis=2).max(axis=1) > 1e-9 * np.abs(values).max(axis=(1, 2))
    if differs.any():
        raise ValueError(
            f"The phase term {design.names[np.argmax(differs)]!r} differs between units, but the "
            "mixing weight is one number per period. Use covariates of the period."
        )
    return np.ascontiguousarray(values[:, :, 0].T)


def _effect_table(structure: Structure) -> Array:
    table = np.zeros(len(structure.effects), EFFECT_COLUMNS)
    bit_of = {term.name: 1 << k for k, term in enumerate(structure.terms)}
    for row, effect in zip(table, structure.effects, strict=True):
        row["kind"], row["column"], row["scale_at"] = effect.kind, effect.column, effect.scale_at
        row["start"], row["stop"] = effect.span.start, effect.span.stop
        row["term_bits"] = sum(bit_of[name] for name in effect.terms)
    return table


def _prior_table(structure: Structure) -> Array:
    table = np.zeros(len(structure.effects), PRIOR_COLUMNS)
    for row, effect in zip(table, structure.effects, strict=True):
        row["level_mean"], row["level_variance"] = effect.level
        row["gamma_shape"], row["gamma_rate"] = effect.precision
    return table


def _term_table(structure: Structure) -> Array:
    by_cell: set[str] = set()
    for effect in structure.effects:
        if effect.kind in codes.VARY_BY_CELL or effect.column >= 0:
            by_cell.update(effect.terms)
    if structure.designs[0].formula.offsets:
        by_cell.add(structure.terms[0].name)
    rows = [(term.link, term.driver, term.mix, term.name in by_cell) for term in structure.terms]
    return np.array(rows, TERM_COLUMNS)


def bind(structure: Structure, panel: Panel, usable: Array) -> Arrays:
    """Return the sampler's arrays for a model on a panel.

    ``usable`` is shaped like the panel's counts, and is True where a count is to be fitted.
    """
    order, periods = structure.order, panel.periods[1:]
    counts = np.ascontiguousarray(np.where(usable, panel.counts, 0)[1:, order])
    # As a driver, a missing count is replaced by the unit's last known one.
    lagged = carry_forward(panel.counts)[:-1, order]
    lagged = np.ascontiguousarray(np.log1p(lagged) if structure.log_link else lagged)
    # As the real and imaginary parts of one matrix, the two orders share one pattern of entries.
    both = sparse.csr_array(structure.inflows[0] + 1j * structure.inflows[1]).sorted_indices()
    distinct, multiplicity = np.unique(counts[counts > 0], return_counts=True)
    columns, offset = design_grids(structure, panel, periods)
    n_parts, part = csgraph.connected_components(structure.adjacency, directed=False)
    priors = structure.priors
    trend = [effect.kind for effect in structure.effects].index(codes.TREND)
    return Arrays(
        effects=_effect_table(structure),
        priors=_prior_table(structure),
        terms=_term_table(structure),
        log_link=structure.log_link,
        n_smooth=structure.n_smooth,
        counts=counts,
        used=np.ascontiguousarray(usable[1:, order], dtype=float),
        distinct_counts=distinct,
        multiplicity=multiplicity.astype(float),
        offset=offset,
        columns=columns,
        own=lagged,
        neighbor_sums=np.ascontiguousarray([(inflow @ lagged.T).T for inflow in structure.inflows]),
        inflow_pointers=both.indptr.astype(np.int64),
        inflow_sources=both.indices.astype(np.int64),
        inflow_weights=np.array([both.data.real, both.data.imag]),
        edges=np.ascontiguousarray(
            np.transpose(sparse.triu(structure.adjacency).nonzero()), dtype=np.int64
        ),
        part=part.astype(np.int64),
        n_parts=int(n_parts),
        part_share=1 / np.bincount(part)[part],
        trend=trend,
        trend_term=[term.name for term in structure.terms].index(structure.effects[trend].terms[0]),
        shape_at=structure.shape_at,
        second_order_at=structure.second_order_at,
        regression_at=structure.regression_at,
        phase_design=phase_grid(structure.phase_design, panel, periods),
        scalar_gamma_shape=float(priors["shape"][0]),
        scalar_gamma_rate=float(priors["shape"][1]),
        regression_mean=float(priors["coefficient"][0]),
        regression_variance=float(priors["coefficient"][1]),
    )


def new_work(model: Arrays, size: int) -> Work:
    """Allocate the scratch space of a chain whose parameter vector has this size."""
    n_terms, (n_periods, n_units) = len(model.terms), model.counts.shape
    drivers = np.ones((codes.N_DRIVERS, n_periods, n_units))
    drivers[codes.OWN] = model.own
    total = np.zeros((n_periods, n_units))
    return Work(
        by_unit=np.zeros((n_terms, n_units)),
        by_period=np.zeros((n_terms, n_periods)),
        by_cell=np.zeros((n_terms, n_periods, n_units)),
        unit_factor=np.zeros((n_terms, n_units)),
        period_factor=np.zeros((n_terms, n_periods)),
        drivers=drivers,
        weights=np.zeros(len(model.inflow_sources)),
        total=total,
        mean=total.copy() if model.log_link else total,
        adjoint=np.zeros((n_periods, n_units)),
        step=np.zeros(n_units),
        pull=np.zeros(n_units),
        by_part=np.zeros(model.n_parts),
        spare=np.zeros((N_SPARE, size)),
    )
