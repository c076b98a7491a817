"""The distribution of a regressor's errors, learned from its out-of-sample ones."""

from dataclasses import dataclass

import numpy as np

from skepi._validation import Array
from skepi.compose._direct import error_quantiles

_MIN_ERRORS_TO_SCALE = 50


@dataclass
class Spread:
    """Errors are a scale, log-linear in some ``signs`` of each forecast, times a common shape."""

    coefficients: Array
    bounds: Array
    quantiles: Array

    @classmethod
    def learn(cls, errors: Array, signs: Array, scaled: bool) -> "Spread":
        """Regress the absolute errors on the signs, whose first column is ones."""
        size = np.abs(errors) + 0.02 * np.abs(errors).mean() + 1e-9
        coefficients = np.zeros(signs.shape[1])
        coefficients[0] = np.log(size.mean())
        if scaled and len(errors) >= _MIN_ERRORS_TO_SCALE:
            solver = np.linalg.pinv(signs, rcond=1e-8)
            for _ in range(30):  # a gamma regression, by scoring with short steps
                change = solver @ (size / np.exp(signs @ coefficients) - 1)
                coefficients += change / max(np.abs(signs @ change).max(), 1)
        logs = signs @ coefficients
        return cls(
            coefficients,
            np.quantile(logs, [0.002, 0.998]),
            error_quantiles(errors / np.exp(logs), least_tail=0.5),
        )

    def scale(self, signs: Array) -> Array:
        """Return the typical absolute error, within the range seen in training."""
        return np.exp(np.clip((signs * self.coefficients).sum(axis=1), *self.bounds))
