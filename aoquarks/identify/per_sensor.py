"""Each sensor's autoregression on its own past, beside the Kronecker sum.

Its weights are eliminated from every half sweep and solved for afterwards. Alternating on them
instead would crawl, because a Kronecker term can mimic most of a diagonal.
"""

import numpy as np

from .equations import unfold
from .training import Windows


class OwnPast:
    def __init__(self, windows: Windows, weights: np.ndarray, shape: tuple[int, ...], ridge: float) -> None:
        order, sources, size = windows.layout.orders[0], windows.sources, windows.layout.output.size
        moments = np.zeros((size, order + 1, order + 1))
        for batch in windows.batches(weights, windows.chunk_length // (order + 1) + 1):
            rows = np.flatnonzero(batch.weights)
            past = np.stack([batch.frames[r][rows - lag] for r, lag in (*sources[:order], sources[-1])])
            moments += np.einsum("ikm,jkm->mij", past * batch.weights[rows, None], past)
        own = moments[:, :order, :order]
        lift = ridge + 1e-12 * np.trace(own, axis1=1, axis2=2) + ~windows.layout.output.measured
        self._whiten = np.linalg.inv(np.linalg.cholesky(own + lift[:, None, None] * np.eye(order)))
        self._target = np.einsum("mij,mj->mi", self._whiten, moments[:, :order, order])
        self._shape = shape
        self.removed = float(np.sum(self._target**2))
        """The cost that the term removes on its own."""

    def eliminate(self, own_past: np.ndarray, cross: np.ndarray, mode: int) -> np.ndarray:
        """Update ``cross``, and give V (rows, columns × order, n): row o's Gram matrix loses VᵀV."""
        rows, n = cross.shape
        eliminated = (unfold(self._whiten, self._shape, mode) @ own_past).reshape(rows, -1, n)
        cross -= np.einsum(
            "oe,oen->on", unfold(self._target, self._shape, mode).reshape(rows, -1), eliminated
        )
        return eliminated

    def solve(self, eliminated: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The weights (order, sensors) that go with a ``solution`` of the first mode."""
        left = self._target - np.einsum("oen,on->oe", eliminated, solution).reshape(self._target.shape)
        return np.ascontiguousarray(np.einsum("mji,mj->im", self._whiten, left))
