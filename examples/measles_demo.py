"""
Choose, backtest and forecast
=============================

Pick a model for the Weser-Ems measles counts by a proper score under time-series
cross-validation, then backtest it and forecast four weeks.
"""

import pandas as pd
from sklearn.model_selection import GridSearchCV

from skepi import HHH4Regressor
from skepi.datasets import load_measles
from skepi.metrics import proper_scorers
from skepi.model_selection import PanelTimeSeriesSplit, backtest
from skepi.weights import PowerLawWeights

data = load_measles()
model = HHH4Regressor(
    endemic="1 + t + season(52) + log(susceptible) + offset(log(pop_fraction))",
    neighborhood="1 + log(pop_fraction)",
    graph=data.graph,
)

# %%
# Four folds of thirteen weeks cover the second year. Within a fold, each week is forecast
# from the counts up to the week before.
search = GridSearchCV(
    model,
    {"weights": [None, PowerLawWeights()], "family": ["poisson", "negbin"]},
    cv=PanelTimeSeriesSplit(n_splits=4, test_size=13),
    scoring=proper_scorers(),
    refit="neg_logs",
    n_jobs=-1,
).fit(data.X, data.y)
results = pd.DataFrame(search.cv_results_).filter(regex="^param_|^mean_test")
print("Grid search", results.round(3).to_string(index=False), sep="\n", end="\n\n")

# %%
best = search.best_estimator_
print(best.summary(exponentiate=True, amplitude_shift=True), end="\n\n")

# %%
# Refit every week of the second quarter of 2002.
rolling = backtest(best, data.X, data.y, start=65, stop=77, horizons=(1, 2), n_jobs=-1)
scores = rolling.to_frame().groupby("horizon")[["logs", "rps", "dss", "ses", "wis"]].mean()
print("Rolling scores", scores.round(3), sep="\n", end="\n\n")

# %%
print("Four-week forecast", best.forecast(4).round(3).to_string(index=False), sep="\n")
