"""The rearrangement that turns a sum of r Kronecker products into a matrix of rank r.

It is Definition 1 of the paper, whose ``vec`` stacks columns.
"""

import numpy as np
from numpy.typing import ArrayLike


def reshuffle(matrix: ArrayLike, *, block_shape: tuple[int, int]) -> np.ndarray:
    """Lay each block of a matrix out as one row (Definition 1).

    Blocks are taken column by column, and so are the entries of each. Hence ``kron(F, G)`` becomes
    ``outer(F.ravel("F"), G.ravel("F"))`` (Lemma 1).

    Parameters
    ----------
    matrix : array_like, shape (m1 * m2, n1 * n2)
    block_shape : (int, int)
        The shape (m2, n2) of one block, which is that of the second factor.

    Returns
    -------
    ndarray, shape (m1 * n1, m2 * n2)
    """
    matrix = np.asarray(matrix)
    m2, n2 = _pair(block_shape, "block_shape")
    if matrix.ndim != 2 or matrix.size == 0 or matrix.shape[0] % m2 or matrix.shape[1] % n2:
        raise ValueError(
            f"block_shape {(m2, n2)} does not tile an array of shape {matrix.shape}; "
            "give a matrix and a block shape that divides its shape"
        )
    m1, n1 = matrix.shape[0] // m2, matrix.shape[1] // n2
    return matrix.reshape(m1, m2, n1, n2).transpose(2, 0, 3, 1).copy().reshape(m1 * n1, m2 * n2)


def unshuffle(reshuffled: ArrayLike, *, shape: tuple[int, int], block_shape: tuple[int, int]) -> np.ndarray:
    """Undo `reshuffle`.

    Parameters
    ----------
    reshuffled : array_like, shape (m1 * n1, m2 * n2)
    shape : (int, int)
        The shape (m1 * m2, n1 * n2) of the original matrix.
    block_shape : (int, int)
        The shape (m2, n2) of one of its blocks.

    Returns
    -------
    ndarray of the given ``shape``
    """
    reshuffled = np.asarray(reshuffled)
    rows, columns = _pair(shape, "shape")
    m2, n2 = _pair(block_shape, "block_shape")
    m1, n1 = rows // m2, columns // n2
    if rows % m2 or columns % n2 or reshuffled.shape != (m1 * n1, m2 * n2):
        raise ValueError(
            f"an array of shape {reshuffled.shape} is not the reshuffle of a {rows}×{columns} matrix with "
            f"{m2}×{n2} blocks; give the shape and block_shape of the original matrix"
        )
    return reshuffled.reshape(n1, m1, n2, m2).transpose(1, 3, 0, 2).copy().reshape(rows, columns)


def _pair(shape: tuple[int, int], name: str) -> tuple[int, int]:
    if np.shape(shape) != (2,) or not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
        raise ValueError(f"{name} must be two positive whole numbers, (rows, columns); got {shape!r}")
    return int(shape[0]), int(shape[1])
