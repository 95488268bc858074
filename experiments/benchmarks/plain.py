"""The baseline of the speed figures: the paper's Algorithm 1 in vectorised NumPy.

It does each half sweep in large BLAS calls, over chunks of time, and solves the normal equations once for
all rows. Its cost comes from those equations, so it needs no pass for the residuals.
"""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

CHUNK_VALUES = 4_000_000
TOLERANCE, PATIENCE, MOST_SWEEPS = 1e-5, 3, 100


def _half_sweep(frames: np.ndarray, fixed: np.ndarray, energy: float) -> tuple[np.ndarray, float]:
    """The best left factors and their cost. ``frames`` is (rows, time, columns)."""
    (rows, length, columns), (order, rank) = frames.shape, fixed.shape[:2]
    unknowns = order * rank * rows
    gram, cross = np.zeros((unknowns, unknowns)), np.zeros((unknowns, rows))
    step = max(16, CHUNK_VALUES // (unknowns * columns))
    buffer = np.empty(unknowns * step * columns)
    for start in range(order, length, step):
        stop = min(start + step, length)
        parts = buffer[: unknowns * (stop - start) * columns].reshape(order, rank, -1, columns)
        for lag in range(order):
            past = frames[:, start - lag - 1 : stop - lag - 1].reshape(-1, columns)
            np.matmul(past, fixed[lag], out=parts[lag])
        design = parts.reshape(unknowns, -1)
        gram += design @ design.T
        cross += design @ frames[:, start:stop].reshape(rows, -1).T
    solution = np.linalg.solve(gram, cross)
    return solution.reshape(order, rank, rows, rows), energy - float(np.vdot(solution, cross))


def sweeps(slopes: np.ndarray, order: int, rank: int, seed: int) -> Iterator[float]:
    """The cost after each sweep from a Gaussian start. It has no masks, so NaN counts as zero.

    The frames are arranged at the call, so that a sweep can be timed without that.
    """
    frames = np.nan_to_num(slopes).reshape(len(slopes), -1, slopes.shape[-1])
    by_row, by_column = (np.ascontiguousarray(frames.transpose(axes)) for axes in ((1, 0, 2), (2, 0, 1)))
    energy = float(np.vdot(frames[order:], frames[order:]))

    def costs(left: np.ndarray) -> Iterator[float]:
        while True:
            right, _ = _half_sweep(by_column, left, energy)
            left, cost = _half_sweep(by_row, right, energy)
            yield cost

    return costs(np.random.default_rng(seed).standard_normal((order, rank, len(by_row), len(by_row))))


def fit(slopes: np.ndarray, order: int, rank: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Run to the stopping rule that `aoquarks.fit` has. Gives the cost and the seconds after each sweep."""
    costs, times, start = [], [], time.perf_counter()
    for cost in islice(sweeps(slopes, order, rank, seed), MOST_SWEEPS):
        costs.append(cost)
        times.append(time.perf_counter() - start)
        if len(costs) > PATIENCE and (np.abs(np.diff(costs[-PATIENCE - 1 :])) < TOLERANCE * cost).all():
            break
    return np.array(costs), np.array(times)
