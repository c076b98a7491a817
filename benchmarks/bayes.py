"""SpaceTimeARCount beside JAGS, and its time per sweep at scale.

Usage: python benchmarks/bayes.py COVID_DIR
It needs R with rjags.
"""

import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from common import print_header, print_row, run_r
from covid import SOUTH_EAST, load

from skepi import SpaceTimeARCount
from skepi.datasets import make_panel


def cpu_seconds(model, X, y):
    began = time.process_time()
    model.fit(X, y)
    return time.process_time() - began


def peer(folder):
    X, y, graph = load(folder, SOUTH_EAST, "2020-07-25", "2020-12-26")
    model = SpaceTimeARCount(graph=graph, random_state=0)
    seconds = cpu_seconds(model, X, y)
    counts = X.assign(y=y).pivot(index="unit", columns="time", values="y")
    adjacent = pd.crosstab(graph["source"], graph["target"]).loc[counts.index, counts.index]
    with tempfile.TemporaryDirectory() as scratch:
        files = [f"{scratch}/counts.csv", f"{scratch}/adjacent.csv"]
        for file, table in zip(files, (counts, adjacent), strict=True):
            np.savetxt(file, table, "%d", ",")
        per_iteration, jags_rate = run_r("bayes.R", *files)
    jags, rate = 40_000 * per_iteration, model.summary().to_frame()["ess"].min() / seconds
    print_header("144 units by 23 weeks", "CPU time", "Ratio", "Least effective draws a second")
    print_row("JAGS, 2 x 20,000 iterations", f"{jags:,.0f} s", 1, f"{jags_rate:.2g}")
    print_row("skepi, default fit", f"{seconds:.1f} s", f"{jags / seconds:.0f}", f"{rate:.2g}")


def scale():
    print_header("Units by periods", "Per sweep", "Per sweep and cell")
    for n_units, n_periods in ((100, 30), (1000, 30), (100, 300), (3000, 100)):
        data = make_panel(n_units, n_periods, random_state=0)
        model = SpaceTimeARCount(
            graph=data.graph, n_chains=1, n_warmup=0, n_draws=8, random_state=0
        )
        few, many = (cpu_seconds(model.set_params(thin=thin), data.X, data.y) for thin in (1, 21))
        sweep = (many - few) / 160
        print_row(
            f"{n_units} x {n_periods}",
            f"{1e3 * sweep:.1f} ms",
            f"{1e9 * sweep / len(data.y):.0f} ns",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # Compiling, or loading the compiled sampler, is not part of a fit.
    SpaceTimeARCount(n_warmup=0, n_draws=8).fit(*make_panel(2, 5, return_X_y=True))
    peer(sys.argv[1])
    scale()
