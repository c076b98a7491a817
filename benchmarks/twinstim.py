"""TwinstimPointProcess beside R's surveillance, and at scale.

Usage: python benchmarks/twinstim.py [peer] [scale]
The first part needs R and the surveillance package.
"""

import sys
from functools import partial

import shapely
from common import in_own_process, print_header, print_row, report, run_r, timed

from skepi import TwinstimPointProcess
from skepi.datasets import load_imd
from skepi.kernels import Exponential, Gaussian, PowerLaw

ENDEMIC = "1 + I(start / 365 - 3.5) + season(365, over=start) + offset(log(popdensity))"
JOBS = {
    "imd_gaussian": {"spatial_kernel": Gaussian(), "max_distance": 200},
    "imd_powerlaw": {"spatial_kernel": PowerLaw()},
}


def peer():
    print_header("Job", "R", "skepi", "Ratio", "skepi's log-likelihood minus R's")
    data = load_imd()
    shared = {"region": data.region, "grid": data.grid, "event_type": "type", "window": (0, 2557)}
    for job, options in JOBS.items():
        model = TwinstimPointProcess(
            ENDEMIC, "1 + type + agegrp", max_duration=30, **shared, **options
        )
        seconds, _ = timed(partial(model.fit, data.X.dropna(subset="agegrp")))
        r_seconds, r_value = run_r("twinstim.R", job)
        difference = model.log_likelihood_ - r_value
        if abs(difference) > 0.05:
            sys.exit(f"{job}: skepi reached {model.log_likelihood_}, but R {r_value}")
        print_row(
            job,
            f"{r_seconds:.3g} s",
            f"{seconds:.3g} s",
            f"{r_seconds / seconds:.0f}",
            f"{difference:.3f}",
        )


def fit_simulated(n_events, ranges):
    """Fit about so many events; the region grows with them, so their density stays the same."""
    region = shapely.Point(0, 0).buffer((n_events / 3.14) ** 0.5, quad_segs=64)
    limits = {"max_duration": 10, "max_distance": 5} if ranges == "finite" else {}
    model = TwinstimPointProcess(
        spatial_kernel=Gaussian(),
        temporal_kernel=Exponential(),
        region=region,
        window=(0, 100),
        **limits,
    )
    truth = {"end.Intercept": -5.1, "epi.Intercept": -3.8, "spatial.sigma": 1, "temporal.sigma": 3}
    events = model.simulate(coef=truth, random_state=0)
    seconds, _ = timed(partial(model.fit, events), 3 if limits else 1)
    report(events=len(events), seconds=seconds, converged=model.converged_)


def scale():
    print_header("Events", "Ranges", "Fit", "Peak memory", "Converged")
    for size, ranges in ((10_000, "finite"), (100_000, "finite"), (6_000, "infinite")):
        run = in_own_process(__file__, "--simulated", size, ranges)
        print_row(
            f"{run['events']:,}",
            ranges,
            f"{run['seconds']:.2f} s",
            f"{run['peak_mb']:.0f} MB",
            run["converged"],
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--simulated"]:
        fit_simulated(int(sys.argv[2]), sys.argv[3])
    else:
        for part in sys.argv[1:] or ["peer", "scale"]:
            {"peer": peer, "scale": scale}[part]()
