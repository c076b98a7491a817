"""Finished refits on disk."""

import inspect
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import sklearn
from sklearn.base import clone

from skepi.model_selection._plan import Plan, Refit
from skepi.model_selection._refit import Outcome


class RefitCache:
    """One file per refit, named by a hash of everything that its outcome depends on."""

    def __init__(self, folder: Any, estimator: Any, plan: Plan) -> None:
        from skepi import __version__

        self.folder, self.plan = Path(folder), plan
        self.folder.mkdir(parents=True, exist_ok=True)
        frame = plan.rows.frame
        counts = np.reshape(np.asarray(plan.rows.counts), (len(plan.rows.frame), -1))
        self._rows = np.column_stack(
            [
                pd.util.hash_pandas_object(table, categorize=False).to_numpy()
                for table in (frame, pd.DataFrame(counts))
            ]
        )
        columns = [
            (name, repr(kind), list(getattr(kind, "categories", ())))
            for name, kind in frame.dtypes.items()
        ]
        wide = None if plan.rows.wide_columns is None else plan.rows.wide_columns.tolist()
        layout = (columns, list(frame.index.names), wide, plan.layout.time, plan.layout.unit)
        self._setting = joblib.hash(
            (
                __version__,
                sklearn.__version__,
                _fingerprint(estimator),
                layout,
                plan.horizons,
                plan.totals,
            )
        )

    def path(self, refit: Refit, cold: Refit) -> Path:
        """Name the file of a refit that starts from the fit ``cold``."""
        plan = self.plan
        last = min(refit.last_origin + plan.horizons[-1], plan.stop)
        rows = self._rows[plan.between(cold.first, last)[:: plan.cells_per_row]]
        span = (max(plan.start, refit.origin + 1), last)
        return (
            self.folder
            / f"{joblib.hash((self._setting, refit, cold.first, cold.origin, span, rows))}.pkl"
        )

    def load(self, path: Path) -> Outcome | None:
        """Return a stored outcome; None if it is absent or damaged."""
        try:
            return pickle.loads(path.read_bytes())  # type: ignore[no-any-return]
        except Exception:
            return None

    def store(self, path: Path, outcome: Outcome) -> None:
        """Write a whole file or none. A failure may not recur, so it is not kept."""
        if outcome.error is None:
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".tmp", delete=False) as file:
                cloudpickle.dump(outcome, file)
            os.replace(file.name, path)


def _fingerprint(estimator: Any) -> str:
    """Hash the parameters. A script's or notebook's functions and classes count by their code."""
    estimator = clone(estimator)
    parts = [estimator, *estimator.get_params().values()]
    kinds = [part if inspect.isfunction(part) else type(part) for part in parts]
    if any(kind.__module__ == "__main__" or "<" in kind.__qualname__ for kind in kinds):
        return str(joblib.hash(cloudpickle.dumps(estimator)))
    return str(joblib.hash(estimator))
