"""
Meningococcal disease in Germany
================================

The analysis in the vignette ``twinstim`` of R's surveillance package (Meyer, Held and Höhle),
then a comparison with a count model on the same cells.
"""

import numpy as np
import pandas as pd
from sklearn.base import clone

from skepi import HHH4Regressor, TwinstimPointProcess
from skepi.datasets import load_imd
from skepi.kernels import Exponential, Gaussian, PowerLaw, Step
from skepi.metrics import logs
from skepi.plotting import EventsDisplay, KernelDisplay, ResidualProcessDisplay
from skepi.preprocessing import events_to_panel, source_distances

data = load_imd()
events = data.X.dropna(subset="agegrp")
EventsDisplay.from_events(events, region=data.region, event_type="type")


def update(model, X=events, **changes):
    return clone(model).set_params(**changes).fit(X)


# %%
# The endemic model, then infection between cases
# -----------------------------------------------
endemic = TwinstimPointProcess(
    "1 + I(start / 365 - 3.5) + season(365, over=start) + offset(log(popdensity))",
    None,
    max_duration=30,
    max_distance=200,
    region=data.region,
    grid=data.grid,
    tiles=data.tiles,
    event_type="type",
    window=(0, 2557),
).fit(events)
gaussian = update(endemic, epidemic="1 + type + agegrp", spatial_kernel=Gaussian())
print(gaussian.summary())
print(gaussian.reproduction_intervals(by=events["type"], n_draws=199, random_state=0).round(2))
print(gaussian.profile_intervals("spatial.sigma").round(1))

# %%
# Other kernels
# -------------
distances = source_distances(events, max_duration=30, event_type="type")["distance"]
print(distances.quantile([0.01, 0.02, 0.04, 0.08]).round(1))
fits = {
    "endemic": endemic,
    "Gaussian": gaussian,
    "exponential": update(gaussian, spatial_kernel=Exponential()),
    "power law": update(gaussian, spatial_kernel=PowerLaw(), max_distance=None),
    "step": update(gaussian, spatial_kernel=Step(100 ** (np.arange(1, 5) / 5), max_range=100)),
}
print("AIC:", {name: round(fit.aic_) for name, fit in fits.items()})

# %%
# Diagnostics and simulation
# --------------------------
power_law = fits["power law"]
print(power_law.residual_test())
KernelDisplay.from_estimator(power_law)
ResidualProcessDisplay.from_estimator(power_law)
print(power_law.likely_sources(min_probability=0.95).head().round(2))
last_year = power_law.simulate((2192, 2557), n_paths=100, random_state=0)
print(
    last_year.groupby("path").size().describe().round(),
    "\nobserved:",
    (events["time"] > 2192).sum(),
)

# %%
# Against a count model, month by month through 2008
# --------------------------------------------------
X, y = events_to_panel(events, data.grid)
train, past = X["stop"] <= 2191, events["time"] <= 2191
counts = HHH4Regressor("1 + t + season(12) + offset(log(area * popdensity))").fit(
    X[train], y[train]
)
points = update(power_law, events[past], window=(0, 2191))
forecasts = {
    "HHH4Regressor": counts.predict_distribution(X[~train], y[~train]),
    "TwinstimPointProcess": points.predict_counts(X[~train], events[~past]),
}
print(
    pd.Series({name: logs(y[~train], f).mean() for name, f in forecasts.items()}, name="log score")
)
