"""All count models, gradient boosting and the baselines on the same forecasts.

Usage: python benchmarks/leaderboard.py [COVID_DIR]
Without the folder, it uses the bundled influenza data.
"""

import sys
import warnings

import covid
from common import print_header, print_row
from sklearn.ensemble import HistGradientBoostingRegressor

from skepi import HHH4Regressor, MixtureLinkAR, SpaceTimeARCount
from skepi.compose import LaggedCountRegressor, LastValueBaseline, SeasonalBaseline, make_forecaster
from skepi.datasets import load_influenza
from skepi.model_selection import compare
from skepi.weights import FixedWeights

# One short chain, to keep the run within minutes.
SAMPLER = {"n_chains": 1, "n_warmup": 600, "thin": 1, "random_state": 0}
FORMATS = {
    "wis": ".3g",
    "rps": ".3g",
    "logs": ".3g",
    "skill": ".2f",
    "coverage_50": ".0%",
    "coverage_95": ".0%",
    "p_value": ".3f",
    "fit_time": ".1f",
}


def models(graph):
    seasonal = "1 + season(52)"
    boosting = HistGradientBoostingRegressor(max_iter=50)
    return {
        "LastValueBaseline": LastValueBaseline(),
        "SeasonalBaseline": SeasonalBaseline(),
        "HHH4Regressor": HHH4Regressor(
            seasonal + " + offset(log(population))",
            seasonal,
            seasonal,
            graph=graph,
            weights=FixedWeights("source"),
        ),
        "SpaceTimeARCount": SpaceTimeARCount(graph=graph, **SAMPLER),
        "MixtureLinkAR": MixtureLinkAR(graph=graph, endemic=covid.POPULATION, **SAMPLER),
        "HistGradientBoosting": LaggedCountRegressor(
            boosting,
            graph=graph,
            population="population",
            target="change",
            max_horizon=2,
            random_state=0,
        ),
        "make_forecaster": make_forecaster("population", max_horizon=2),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        X, y, graph = covid.load(sys.argv[1])
        span = {"start": "2021-11-27", "stop": "2022-01-29", "max_train_size": 60}
    else:
        data = load_influenza()
        X, y, graph = data.X, data.y, data.graph
        span = {"start": 366, "stop": 377, "max_train_size": 110}
    board = compare(
        models(graph), X, y, horizons=(1, 2), totals=False, n_jobs=-1, **span
    ).leaderboard()
    print_header(
        "Model",
        "WIS",
        "RPS",
        "Log score",
        "Skill",
        "50% coverage",
        "95% coverage",
        "p",
        "Fit seconds",
    )
    for name, row in board.iterrows():
        print_row(
            name,
            *(format(row[column], spec).replace("nan", "") for column, spec in FORMATS.items()),
        )
