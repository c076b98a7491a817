"""Every form of graph gives the same weights."""

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.testing import assert_allclose
from scipy import sparse

from skepi import HHH4Regressor
from skepi.weights import FixedWeights
from tests.helpers import to_wide


def weights_of(graph, X, y, **options):
    return HHH4Regressor("1", "1", "1", graph=graph, **options).fit(X, y).weight_matrix()


@pytest.fixture
def flows(panel):
    """Directed and weighted, with u5 as an island."""
    edges = panel.graph[(panel.graph != "u5").all(axis=1)]
    edges = edges.assign(weight=np.random.default_rng(0).uniform(0.5, 2, len(edges)))
    units = panel.X["unit"].unique().tolist()
    square = edges.pivot(index="source", columns="target", values="weight")
    return square.reindex(index=units, columns=units).fillna(0)


def as_edges(square):
    edges = square.stack().rename("weight").reset_index()
    return edges[(edges["weight"] > 0) | (edges["source"] == edges["target"])]


def as_w(square):
    rows = {unit: row[row > 0] for unit, row in square[::-1].iterrows()}
    return W(
        {k: list(v.index) for k, v in rows.items()},
        {k: list(v) for k, v in rows.items()},
        silence_warnings=True,
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda square: square.iloc[::-1, [2, 0, 1, 5, 4, 3]],
        lambda square: as_edges(square)[::-1],
        lambda square: pd.concat(
            [as_edges(square), pd.DataFrame({"source": ["far"], "target": "u0", "weight": 9})]
        ),
        lambda square: square.to_numpy(),
        lambda square: sparse.csr_matrix(square.to_numpy()),
        as_w,
        lambda square: Graph.from_W(as_w(square)),
    ],
)
def test_forms(panel, flows, convert):
    assert_allclose(weights_of(convert(flows), panel.X, panel.y), flows)


def test_an_unlabelled_matrix_follows_the_wide_columns(panel, flows):
    X, y = to_wide(panel.X, panel.y)
    assert_allclose(weights_of(flows.to_numpy()[::-1, ::-1], X, y.iloc[:, ::-1]), flows)


def test_polygons_give_queen_contiguity(measles):
    expected = weights_of(measles.graph, measles.X, measles.y)
    for polygons in (measles.map[::-1], measles.map.reset_index(), measles.map.geometry):
        assert_allclose(weights_of(polygons, measles.X, measles.y), expected)


@pytest.mark.parametrize(("side", "axis"), [("source", 1), ("target", 0)])
def test_normalising_leaves_islands_without_flow(panel, flows, side, axis):
    weights = weights_of(flows, panel.X, panel.y, weights=FixedWeights(side))
    assert_allclose(weights.sum(axis=axis), [1, 1, 1, 1, 1, 0])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda square: square.iloc[1:, 1:], "in the data but not in the graph: 'u0'"),
        (lambda square: -square, "weight -.* from 'u0' to 'u1'"),
        (lambda square: square.to_numpy()[1:, 1:], "6 by 6"),
        (lambda square: pd.concat([as_edges(square)] * 2), "twice"),
        (
            lambda square: as_edges(square).rename(columns={"source": "from"}),
            "'source' and 'target'",
        ),
    ],
)
def test_bad_graphs(panel, flows, spoil, message):
    with pytest.raises(ValueError, match=message):
        weights_of(spoil(flows), panel.X, panel.y)


def test_ids_that_lost_their_leading_zeros(measles):
    with pytest.raises(ValueError, match="'03401' against 3401.*dtype=str"):
        weights_of(measles.graph.astype(int), measles.X, measles.y)
