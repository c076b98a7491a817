"""HHH4Regressor beside R's surveillance, at scale, and in parallel.

Usage: python benchmarks/hhh4.py [peer] [scale] [parallel]
The first part needs R and the surveillance package.
"""

import sys
from functools import partial

from common import in_own_process, print_header, print_row, report, run_r, timed

from skepi import HHH4Regressor
from skepi.datasets import load_influenza, load_measles, make_panel
from skepi.model_selection import backtest
from skepi.weights import FixedWeights, PowerLawWeights

MEASLES = "1 + t + season(52) + offset(log(pop_fraction))"
INFLUENZA = "1 + I((t - 208) / 100) + season(52, 3) + offset(log(pop_fraction))"
MODELS = {
    "measles_basic": HHH4Regressor(MEASLES, "1", "1"),
    "measles_random": HHH4Regressor(
        MEASLES + " + log(susceptible) + ri()",
        "1 + ri()",
        "1 + log(pop_fraction) + ri()",
        weights=PowerLawWeights(5),
    ),
    "influenza_basic": HHH4Regressor(INFLUENZA, "1", "1", weights=FixedWeights("source")),
    "influenza_powerlaw": HHH4Regressor(
        INFLUENZA, "1", "1 + log(pop_fraction)", weights=PowerLawWeights()
    ),
    "influenza_random": HHH4Regressor(
        INFLUENZA + " + ri(corr=True)", "1", "1 + ri(corr=True)", weights=FixedWeights("source")
    ),
}
BACKTESTS = {"measles_random": (65, 77), "influenza_basic": (390, 415)}


def model_and_data(name):
    data = load_measles() if name.startswith("measles") else load_influenza()
    return MODELS[name].set_params(graph=data.graph), data.X, data.y


def compare(job, seconds, value, tolerance):
    r_seconds, r_value = run_r("hhh4.R", job)
    if abs(value - r_value) > tolerance:
        sys.exit(f"{job}: skepi reached {value}, but R {r_value}")
    ratio = r_seconds / seconds
    print_row(
        job, f"{r_seconds:.3g} s", f"{seconds:.3g} s", f"{ratio:.1f}", f"{value - r_value:.0e}"
    )


def peer():
    print_header("Job", "R", "skepi", "Ratio", "Difference in log-likelihood or log score")
    for name in MODELS:
        model, X, y = model_and_data(name)
        seconds, _ = timed(partial(model.fit, X, y))
        compare(
            name, seconds, getattr(model, "penalized_log_likelihood_", model.log_likelihood_), 0.01
        )
    for name, (start, stop) in BACKTESTS.items():
        seconds, result = timed(partial(backtest, *model_and_data(name), start=start, stop=stop), 3)
        compare("backtest_" + name, seconds, result.mean_scores()["logs"], 0.002)


def fit_lattice(n_units):
    data = make_panel(n_units, 156, max_order=5, unit_sd=0.5, random_state=0)
    endemic = "1 + season(52) + offset(log(population)) + ri()"
    model = HHH4Regressor(
        endemic, "1 + ri()", "1 + ri()", graph=data.graph, weights=PowerLawWeights(5)
    )
    seconds, _ = timed(partial(model.fit, data.X, data.y), 3)
    report(seconds=seconds, converged=model.converged_)


def scale():
    print_header("Units, 156 weeks", "Fit", "Relative to 300", "Peak memory", "Converged")
    runs = {n_units: in_own_process(__file__, "--lattice", n_units) for n_units in (300, 3000)}
    for n_units, run in runs.items():
        relative = run["seconds"] / runs[300]["seconds"]
        print_row(
            n_units,
            f"{run['seconds']:.2f} s",
            f"{relative:.1f}",
            f"{run['peak_mb']:.0f} MB",
            run["converged"],
        )


def parallel():
    print_header("Backtest of influenza_random, 156 refits", "Time", "Speed-up")
    job = partial(backtest, *model_and_data("influenza_random"), start=260)
    seconds = {n_jobs: timed(partial(job, n_jobs=n_jobs), 1)[0] for n_jobs in (1, 2)}
    for n_jobs, value in seconds.items():
        print_row(f"n_jobs={n_jobs}", f"{value:.1f} s", f"{seconds[1] / value:.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--lattice"]:
        fit_lattice(int(sys.argv[2]))
    else:
        for part in sys.argv[1:] or ["peer", "scale", "parallel"]:
            {"peer": peer, "scale": scale, "parallel": parallel}[part]()
