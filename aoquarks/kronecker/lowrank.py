"""Small orthogonal reductions behind norms, singular values and truncation."""

from collections.abc import Sequence

import numpy as np


def term_coordinates(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Each Kronecker term as a column of coordinates in an orthonormal basis of their span.

    The result has at most ``rank`` rows. QR is used, not inner products, because those would lose half
    the digits of a sum whose terms cancel.
    """
    rank = len(factors[0])
    coordinates: np.ndarray = np.ones((1, rank))
    for factor in factors:
        own = np.linalg.qr(factor.reshape(rank, -1).T.astype(np.float64)).R
        coordinates = np.linalg.qr((coordinates[:, None] * own).reshape(-1, rank)).R
    return coordinates


def count_to_keep(singular_values: np.ndarray, allowed_error: float, limit: int | None) -> int:
    """The fewest leading values, at most ``limit``, whose remainder has a norm within ``allowed_error``."""
    remainders = np.hypot.accumulate(singular_values[::-1])
    needed = int(np.count_nonzero(remainders > allowed_error))
    return needed if limit is None else min(needed, limit)


def rounding_level(matrix: np.ndarray) -> float:
    """The relative error that rounding alone leaves in a decomposition of ``matrix``."""
    return float(8 * np.sqrt(max(matrix.shape)) * np.finfo(matrix.dtype).eps)
