"""What the benchmarks share: their data, their clock, and what they report."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

import turbulence as tb

ORDER, RANK, FRAMES_PER_LENSLET = 4, 2, 80
T = TypeVar("T")


@dataclass(frozen=True)
class Measurement:
    """One figure of a benchmark."""

    name: str
    value: float
    units: str
    note: str = ""


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of ``work`` and the seconds that it took."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of ``repeats`` runs, in seconds: other load only ever adds time."""
    return min(timed(work)[1] for _ in range(repeats))


def gemm_rate(size: int = 2000) -> float:
    """Operations a second in a large float64 product, which is the limit for everything else."""
    a, b, out = np.random.default_rng(0).standard_normal((3, size, size))
    rate = 2 * size**3 / timed(lambda: np.matmul(a, b, out=out))[1]
    time.sleep(0.2)  # BLAS's threads spin for a while, which would slow whatever is timed next
    return rate


def simulated(lenslets: int, frames: int, seed: int = 0, pupil: str = "square") -> np.ndarray:
    """Slopes of the paper's case, in Fried geometry."""
    sensor = tb.ShackHartmann(lenslets, geometry="fried", pupil=pupil)
    return tb.simulate(sensor=sensor, frames=frames, seed=seed, true_slopes=False).slopes.values
