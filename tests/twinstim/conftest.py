import numpy as np
import pandas as pd
import pytest
import shapely

from skepi import TwinstimPointProcess
from skepi.kernels import Exponential, Gaussian

# Two parts, a hole and a reflex corner.
REGION = shapely.MultiPolygon(
    [
        shapely.Polygon(
            [(0, 0), (40, 0), (40, 20), (20, 20), (20, 40), (0, 40)], [[(5, 5), (12, 5), (9, 14)]]
        ),
        shapely.box(25, 25, 38, 38),
    ]
)
TILES = {"west": REGION & shapely.box(0, 0, 20, 40), "east": REGION & shapely.box(20, 0, 40, 40)}
TILES = {name: shape.buffer(0) for name, shape in TILES.items()}
TRUTH = {
    "end.Intercept": -7.5,
    "end.rain": 0.6,
    "epi.Intercept": -4.6,
    "epi.age": 0.5,
    "spatial.sigma": 1.5,
    "temporal.sigma": 3.0,
}


def make_grid(n_blocks=20, length=20):
    start = length * np.arange(n_blocks).repeat(2)
    grid = pd.DataFrame({"start": start, "stop": start + length, "tile": list(TILES) * n_blocks})
    rain = np.random.default_rng(0).normal(size=len(grid))
    return grid.assign(area=[TILES[tile].area for tile in grid["tile"]], rain=rain)


def make_model(**changes):
    return TwinstimPointProcess(
        "1 + rain",
        "1 + age",
        spatial_kernel=Gaussian(),
        temporal_kernel=Exponential(),
        max_duration=15,
        max_distance=8,
        region=REGION,
        grid=make_grid(),
        tiles=TILES,
    ).set_params(**changes)


MARKS = pd.DataFrame({"age": np.linspace(-1, 1, 40), "type": ["a", "b"] * 20})


@pytest.fixture(scope="session")
def simulated():
    return make_model().simulate(coef=TRUTH, marks=MARKS, random_state=0)


@pytest.fixture
def events(simulated):
    return simulated[["time", "x", "y", "tile", "age"]].copy()


@pytest.fixture(scope="session")
def fitted(simulated):
    return make_model().fit(simulated)
