"""How near the large passes come to the machine's GEMM rate. Operations are counted as done: SYRK is half."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import aoquarks as aq

from .timing import FRAMES_PER_LENSLET, ORDER, RANK, Measurement, gemm_rate, simulated, timed


def sweep_time(slopes: np.ndarray) -> float:
    """A float64 sweep of the frames engine, from one callback to the next."""
    times: list[float] = []
    solver = aq.Solver.paper(tolerance=0, max_sweeps=2, callback=lambda _: times.append(time.perf_counter()))
    aq.fit(slopes, ORDER, RANK, center=False, solver=solver)
    return times[1] - times[0]


def rates(lenslets: int, threads: str, rounds: int, gemm_size: int) -> Iterator[Measurement]:
    """Everything is timed in turns, to share any load, and the medians of the rounds are compared."""
    count, size, terms = FRAMES_PER_LENSLET * lenslets, 2 * lenslets**2, ORDER * RANK
    long = simulated(lenslets, 2 * count)
    slopes, once = long[:count], aq.Solver(engine="moments", tolerance=0, max_sweeps=1)
    one_sweep = partial(aq.fit, order=ORDER, rank=RANK, center=False, solver=once)
    model, projection = one_sweep(slopes), 2 * terms * size * 3 * lenslets

    def seconds(work: Callable[[np.ndarray], object], frames: np.ndarray = slopes) -> float:
        return timed(partial(work, frames))[1]

    works: dict[str, tuple[int, Callable[[], float]]] = {
        # The pass cannot be called alone, so it is timed as what more frames add to a fit of one sweep.
        "moments_pass": ((2 * ORDER + 1) * size**2, lambda: seconds(one_sweep, long) - seconds(one_sweep)),
        "frames_sweep": (projection + (terms + 1) ** 2 * size * 3 * lenslets, partial(sweep_time, slopes)),
        "predict": (projection, partial(seconds, model.predict)),
        "score": (projection, partial(seconds, model.score)),
    }
    found = [
        [(gemm_rate(gemm_size), per_frame * count / work()) for per_frame, work in works.values()]
        for _ in range(rounds)
    ]
    limit = float(np.median(np.array(found)[:, :, 0]))
    yield Measurement(f"gemm_rate_n{lenslets}_{threads}", limit / 1e9, "GFLOP/s", "float64")
    for name, rate in zip(works, np.median(found, axis=0)[:, 1], strict=True):
        yield Measurement(f"{name}_n{lenslets}_{threads}", 100 * rate / limit, "%", "of the GEMM rate")


def run(quick: bool = False) -> list[Measurement]:
    if quick:
        return [*rates(4, "all_threads", 1, 200)]
    measurements = [*rates(29, "all_threads", 5, 2000), *rates(40, "all_threads", 3, 2000)]
    with threadpool_limits(1):
        return [*measurements, *rates(29, "one_thread", 3, 2000)]
