"""The state of a chain, its draws, and WAIC.

With l[s, c] the log-likelihood of the fitted cell c under the draw s,

    WAIC = -2 * sum over c of (log(mean over s of exp(l[s, c])) - variance over s of l[s, c]).

Running sums for each cell give this without keeping l.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skepi._stored import Stored
from skepi._utils.validation import Array


@dataclass
class ChainState(Stored, stored_as="bayes.ChainState"):
    """Where a chain stands: its parameter vector ``x``, and its tuning as in `_tuning.Tuning`."""

    x: Array
    information: Array
    steps: Array


@dataclass
class Draws:
    """One chain's kept vectors, and running sums of each fitted cell's log-likelihood.

    Attributes
    ----------
    keep_every : int
        One in this many draws is kept.
    vectors : ndarray of shape (n_kept, len(x))
        The kept parameter vectors, in single precision to halve their memory.
    log_likelihood : ndarray of shape (n_kept,)
        The total log-likelihood of each.
    n_draws : int
        The number of draws in the running sums, whether kept or not.
    log_sum, mean, squares : ndarray of shape (n_cells,)
        The log of the sum of a cell's likelihoods, the mean of its log-likelihoods, and the sum of
        their squared deviations from that mean.
    """

    keep_every: int
    vectors: Array
    log_likelihood: Array
    n_draws: int
    log_sum: Array
    mean: Array
    squares: Array

    @classmethod
    def allocate(cls, n_draws: int, keep_every: int, size: int, n_cells: int) -> "Draws":
        """Make room for a chain's draws."""
        n_kept = n_draws // keep_every
        return cls(
            keep_every,
            vectors=np.empty((n_kept, size), np.float32),
            log_likelihood=np.empty(n_kept),
            n_draws=0,
            log_sum=np.full(n_cells, -np.inf),
            mean=np.zeros(n_cells),
            squares=np.zeros(n_cells),
        )

    def record(self, draw: int, x: Array, pointwise: Array) -> None:
        """Add the draw number ``draw``, with the log-likelihood of each fitted cell."""
        self.n_draws += 1
        np.logaddexp(self.log_sum, pointwise, out=self.log_sum)
        # Welford's update, which avoids subtracting large sums of squares.
        deviation = pointwise - self.mean
        self.mean += deviation / self.n_draws
        self.squares += deviation * (pointwise - self.mean)
        if (draw + 1) % self.keep_every == 0:
            self.vectors[draw // self.keep_every] = x
            self.log_likelihood[draw // self.keep_every] = pointwise.sum()


def waic(chains: list[Draws]) -> tuple[float, float]:
    """Return WAIC on the deviance scale, and its effective number of parameters."""
    n_draws = sum(chain.n_draws for chain in chains)
    fit = (special.logsumexp([chain.log_sum for chain in chains], axis=0) - np.log(n_draws)).sum()
    # The pooled sum of squares is that within the equally long chains plus that between them.
    between = np.var([chain.mean for chain in chains], axis=0) * n_draws
    penalty = (sum(chain.squares for chain in chains) + between).sum() / (n_draws - 1)
    return float(-2 * (fit - penalty)), float(penalty)
