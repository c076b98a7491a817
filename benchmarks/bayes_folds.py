"""The Bayesian models on cross-validation folds of 13 periods.

Usage: python benchmarks/bayes_folds.py folds|drawn|refits default|short [COVID_DIR]
"folds" compares them with HHH4Regressor and the last value, and "drawn" does so on random folds.
"refits" compares the filter with a refit in every period. "default" leaves every setting alone,
and "short" fixes the chains' lengths.
Without the folder, only the bundled data are used.
"""

import sys
import time
import warnings

import covid
import numpy as np
from common import print_header, print_row

from skepi import HHH4Regressor, MixtureLinkAR, SpaceTimeARCount
from skepi.compose import LastValueBaseline
from skepi.datasets import load_influenza, load_measles, make_panel
from skepi.metrics import logs, rps, ses
from skepi.model_selection import backtest

LENGTHS = {"default": {}, "short": {"n_warmup": 600, "n_draws": 500, "thin": 1}}
N_TESTED, FAR_AHEAD = 13, 8
# Each fold is the data, the number of the first tested period, and that of the training periods.
FOLDS = [
    ("measles", 65, 65),
    ("measles", 45, 45),
    ("measles", 58, 58),
    ("measles", 72, 72),
    ("influenza 0", 262, 60),
    ("influenza 1", 366, 60),
    ("influenza 2", 317, 60),
    ("influenza 3", 208, 60),
    ("London", 65, 30),
    ("London", 44, 44),
    ("London", 94, 30),
    ("North East", 85, 52),
    ("East Midlands", 54, 30),
    ("South West", 28, 28),
    ("West Midlands", 70, 40),
    ("Yorkshire and The Humber", 40, 40),
]
REFITTED = [
    ("measles", 65, 65),
    ("influenza 1", 366, 60),
    ("influenza 1", 366, 30),
    ("London", 65, 30),
]
REGIONS = ["London", "North East", "North West", "East Midlands", "West Midlands", "South West"]
REGIONS += ["South East", "East of England", "Yorkshire and The Humber"]


def drawn_folds():
    """Draw folds that had no part in choosing the forecast rules. Influenza's start near a wave."""
    rng = np.random.default_rng(2026)
    folds = [("measles", start, start) for start in rng.choice(range(26, 92), 6, replace=False)]
    for k in range(8):
        start = 52 * rng.integers(2, 8) + rng.integers(-3, 12)
        folds.append((f"influenza {k % 4}", start, rng.choice([52, 78, 104])))
    for region in 2 * REGIONS:
        start = rng.integers(26, 94)
        folds.append((region, start, min(start, rng.choice([26, 39, 52]))))
    return folds


def load(name):
    """Return X, y and the graph. "influenza k" is the k-th quarter of its districts."""
    if name == "measles":
        data = load_measles()
        return data.X, data.y, data.graph
    if not name.startswith("influenza"):
        return covid.load(sys.argv[3], [name])
    data = load_influenza()
    kept = data.X["unit"].isin(np.array_split(np.unique(data.X["unit"]), 4)[int(name[-1])])
    return data.X[kept], data.y[kept], data.graph


def fold(name, start, n_trained):
    """Return a fold's X, y and graph, and each row's lead, which is positive if it is tested."""
    X, y, graph = load(name)
    lead = X["time"].rank(method="dense") - start
    kept = lead.between(1 - n_trained, N_TESTED)
    return X[kept], y[kept], graph, lead[kept]


def bayesian_models(graph):
    settings = {"graph": graph, "random_state": 0, **LENGTHS[sys.argv[2]]}
    return [SpaceTimeARCount(**settings), MixtureLinkAR(**settings)]


def one_step_losses(model, X, y, tested):
    """Return a fitted model's mean RPS and squared error on the tested rows."""
    distribution = model.predict_distribution(X[tested], y[tested])
    return np.array([rule(y[tested], distribution).mean() for rule in (rps, ses)])


def compare_with_others(*case):
    X, y, graph, lead = fold(*case)
    hhh4, last = (
        one_step_losses(model.fit(X[lead <= 0], y[lead <= 0]), X, y, lead > 0)
        for model in (HHH4Regressor(neighborhood="1", graph=graph), LastValueBaseline())
    )
    best = np.array([min(hhh4[0], last[0]), hhh4[1]])
    cells = []
    for model in bayesian_models(graph):
        began = time.process_time()
        model.fit(X[lead <= 0], y[lead <= 0])
        seconds = time.process_time() - began
        ratios = one_step_losses(model, X, y, lead > 0) / best
        far = model.predict(X[lead == FAR_AHEAD]).sum()
        mark = "" if model.converged_ else "*"
        cells.append([*(f"{ratio:.2f}" for ratio in ratios), f"{seconds:.0f}{mark}", f"{far:,.0f}"])
    print_row(
        *case,
        *map(" / ".join, zip(*cells, strict=True)),
        " / ".join(f"{y[lead == ahead].sum():,.0f}" for ahead in (0, FAR_AHEAD)),
    )


def compare_with_refits(*case):
    X, y, graph, lead = fold(*case)
    tested = lead > 0
    for model in bayesian_models(graph):
        model.fit(X[~tested], y[~tested])
        began = time.process_time()
        filtered = -model.score(X[tested], y[tested])
        switched = time.process_time()
        result = backtest(model, X, y, start=X["time"][tested].min(), horizons=(1,), totals=False)
        seconds = switched - began, time.process_time() - switched
        refitted = logs(result.y_true, result.distribution).mean()
        print_row(
            *case,
            type(model).__name__,
            f"{filtered:.3f}",
            f"{refitted:.3f}",
            f"{filtered / refitted - 1:+.1%}",
            *(f"{value:.1f}" for value in seconds),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] != "refits":
        cases, run = FOLDS if sys.argv[1] == "folds" else drawn_folds(), compare_with_others
        columns = ["RPS", "Squared error", "Fit, s", "Mean, week 8", "Cases, weeks 0 / 8"]
    else:
        cases, run = REFITTED, compare_with_refits
        columns = ["Model", "Filtered", "Refitted", "Difference", "Filter, s", "Refits, s"]
    # Compiling, or loading the compiled sampler, is not part of a fit.
    SpaceTimeARCount(n_warmup=0, n_draws=8).fit(*make_panel(2, 5, return_X_y=True))
    print_header("Data", "Start", "Trained", *columns)
    for case in cases:
        if len(sys.argv) > 3 or case[0].startswith(("measles", "influenza")):
            run(*case)
