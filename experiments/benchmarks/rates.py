"""How near the large passes come to the machine's GEMM rate. Operations are counted as done: SYRK is half."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import aoquarks as aq

from .timing import FRAMES_PER_LENSLET, ORDER, RANK, Measurement, best_time, gemm_rate, simulated


def sweep_time(slopes: np.ndarray, sweeps: int) -> float:
    """The shortest float64 sweep of the frames engine, from one callback to the next."""
    times: list[float] = []
    solver = aq.Solver.paper(
        tolerance=0, max_sweeps=sweeps + 1, callback=lambda _: times.append(time.perf_counter())
    )
    aq.fit(slopes, ORDER, RANK, center=False, solver=solver)
    return float(np.diff(times).min())


def rates(lenslets: int, limit: float) -> Iterator[Measurement]:
    count, size, terms = FRAMES_PER_LENSLET * lenslets, 2 * lenslets**2, ORDER * RANK
    long = simulated(lenslets, 3 * count)
    slopes, once = long[:count], aq.Solver(engine="moments", tolerance=0, max_sweeps=1)
    one_sweep = partial(aq.fit, order=ORDER, rank=RANK, center=False, solver=once)
    model = one_sweep(slopes)
    # The pass cannot be called alone, so it is timed as what more frames add to a fit of one sweep.
    moments = (best_time(partial(one_sweep, long)) - best_time(partial(one_sweep, slopes))) / 2
    projection = 2 * terms * size * 3 * lenslets
    works = {
        "moments_pass": ((2 * ORDER + 1) * size**2, moments),
        "frames_sweep": (projection + (terms + 1) ** 2 * size * 3 * lenslets, sweep_time(slopes, 3)),
        "predict": (projection, best_time(partial(model.predict, slopes), 5)),
        "score": (projection, best_time(partial(model.score, slopes), 5)),
    }
    for name, (per_frame, seconds) in works.items():
        share = 100 * per_frame * count / seconds / limit
        yield Measurement(f"{name}_n{lenslets}", share, "%", f"of the GEMM rate; {seconds:.3g} s")


def run(quick: bool = False) -> list[Measurement]:
    limit = gemm_rate(200 if quick else 2000)
    measurements = [item for lenslets in ((4,) if quick else (29, 40)) for item in rates(lenslets, limit)]
    return [Measurement("gemm_rate", limit / 1e9, "GFLOP/s", "float64"), *measurements]
