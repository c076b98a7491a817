"""Finding the design columns that earlier ones already explain."""

import numpy as np

from skepi._validation import Array, show_some
from skepi.exceptions import IdentifiabilityWarning, _warn

# The share of a column's sum of squares that must be its own.
_TOLERANCE = 1e-11


def sweep(
    gram: Array, columns: range, allowed: Array | None = None, total: Array | None = None
) -> Array:
    """Eliminate columns of a stack of Gram matrices in place; mark those that were independent.

    ``allowed`` excludes columns by matrix, and ``total`` gives the sums of squares to compare
    with if other columns were eliminated before.
    """
    total = gram.diagonal(axis1=1, axis2=2).copy() if total is None else total
    kept = np.zeros((len(gram), len(columns)), dtype=bool)
    for position, column in enumerate(columns):
        pivot = gram[:, column, column]
        keep = pivot > _TOLERANCE * total[:, column]
        kept[:, position] = keep if allowed is None else keep & allowed[:, position]
        scale = np.divide(1, pivot, out=np.zeros_like(pivot), where=kept[:, position])
        gram -= gram[:, :, column, None] * (gram[:, None, column] * scale[:, None, None])
    return kept


def warn_collinear(names: list[str]) -> None:
    """Name the coefficients that are held at zero."""
    if names:
        _warn(
            f"{show_some(names)}: constant or collinear with other terms in the fitted rows, so "
            "held at 0 with an infinite standard error. Drop the term, or center() it if its "
            "values are large and nearly alike.",
            IdentifiabilityWarning,
        )


def warn_at_limit(names: list[str]) -> None:
    """Name the coefficients whose likelihood has no interior maximum."""
    if names:
        _warn(
            f"{show_some(names)}: the estimate went to its limit (a rate of zero, "
            "say), or the data say nothing about it. Predictions hold, but its value and "
            "standard error mean little. Consider a model without it.",
            IdentifiabilityWarning,
        )
