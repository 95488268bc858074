"""Compiled products of Kronecker terms with one frame or with a run of frames."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from .blas import gemm
from .sums import KroneckerSum


class ShiftedSum:
    """The map ``out[k] += Σ_i matrices[i] @ x[k + shifts[i]]``, packed for compiled code.

    A product by one factor contracts the leading dimension of a frame and appends its own. After
    one such turn per factor the dimensions are back in order, and every turn is a single GEMM.
    """

    def __init__(self, matrices: Sequence[KroneckerSum], shifts: Sequence[int], dtype: np.dtype) -> None:
        terms = [term for matrix in matrices for term in zip(*matrix.factors, strict=True)]
        self.shifts = np.repeat(shifts, [matrix.rank for matrix in matrices])
        self.shapes = np.array([factor.shape[1:] for factor in matrices[0].factors])
        self.values = np.concatenate([np.empty(0)] + [f.ravel() for term in terms for f in term]).astype(
            dtype
        )
        self.width = int(self.shapes.max(axis=1).prod())
        self._work = np.empty((2, self.width), dtype)

    def add_one(self, frames: np.ndarray, out: np.ndarray) -> None:
        """Add the product for k = 0 to ``out`` (outputs,), without allocating. Not thread-safe."""
        _add_one(self.values, self.shapes, self.shifts, frames, self._work, out)

    def add_run(self, frames: np.ndarray, out: np.ndarray) -> None:
        """Add the products with ``frames`` (time, inputs) to ``out`` (fewer times, outputs)."""
        work = np.empty((2, self.width * len(frames)), frames.dtype)
        _add_run(self.values, self.shapes, self.shifts, np.ascontiguousarray(frames.T), work, out)


@njit(cache=True, nogil=True)
def _add_term(
    values: np.ndarray, shapes: np.ndarray, x: np.ndarray, skip: int, work: np.ndarray, out: np.ndarray
) -> None:
    """``x`` is (inputs, time) and ``out`` (time, outputs), both flat; ``out`` starts ``skip`` values in."""
    for mode in range(len(shapes)):
        rows, columns = shapes[mode, 0], shapes[mode, 1]
        factor = values[: rows * columns].reshape(rows, columns)
        values = values[rows * columns :]
        rest = x.size // columns
        unfolded = x.reshape(columns, rest)
        if mode < len(shapes) - 1:
            x = work[mode % 2][: rest * rows]
            gemm(1.0, unfolded, True, factor, True, 0.0, x.reshape(rest, rows))
        else:
            first, count = skip // rows, out.size // rows
            gemm(1.0, unfolded[:, first : first + count], True, factor, True, 1.0, out.reshape(count, rows))


@njit(cache=True, nogil=True)
def _add_one(
    values: np.ndarray,
    shapes: np.ndarray,
    shifts: np.ndarray,
    frames: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    for term in range(len(shifts)):
        own = values[term * (values.size // len(shifts)) :]
        _add_term(own, shapes, frames[shifts[term]], 0, work, out)


@njit(cache=True, nogil=True)
def _add_run(
    values: np.ndarray,
    shapes: np.ndarray,
    shifts: np.ndarray,
    series: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    x, flat = series.reshape(series.size), out.reshape(out.size)
    for term in range(len(shifts)):
        own = values[term * (values.size // len(shifts)) :]
        _add_term(own, shapes, x, shifts[term] * out.shape[1], work, flat)
