"""The default fit against plain ALS and statsmodels, and what priors, a pupil and more frames add to it."""

import math
import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import aoquarks as aq

from . import plain
from .timing import FRAMES_PER_LENSLET, ORDER, RANK, Measurement, best_time, simulated, timed

CLOSE = 1e-4
fit = partial(aq.fit, order=ORDER, rank=RANK, center=False)


def _traced_fit(slopes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The cost and the seconds after each sweep. The last time is that of the whole call."""
    times, start = [], time.perf_counter()
    solver = aq.Solver(callback=lambda _: times.append(time.perf_counter() - start))
    costs = fit(slopes, seed=seed, solver=solver).history
    times[-1] = time.perf_counter() - start
    return costs, np.array(times[-len(costs) :])


def against_plain(lenslets: int, seeds: int) -> Iterator[Measurement]:
    """Ratios of times summed over the seeds. A fit that never gets close enough is charged in full."""
    rows = []
    for seed in range(seeds):
        slopes = simulated(lenslets, FRAMES_PER_LENSLET * lenslets, seed)
        costs, times = min((_traced_fit(slopes, seed) for _ in range(3)), key=lambda trace: trace[1][-1])
        their_costs, their_times = plain.fit(slopes, ORDER, RANK, seed)
        goal = their_costs[-1] * (1 + CLOSE)
        reached = times[costs <= goal][0] if costs[-1] <= goal else times[-1]
        theirs_reached = their_times[their_costs <= goal][0]
        rows.append([times[-1], their_times[-1], reached, theirs_reached, costs[-1] / their_costs[-1] - 1])
    whole, their_whole, close, their_close, excess = np.transpose(rows)
    name, each = f"fit_n{lenslets}", " ".join(f"{ratio:.0f}" for ratio in their_whole / close)
    yield Measurement(f"{name}_time", whole.mean(), "s", f"mean of {seeds} seeds")
    yield Measurement(f"{name}_plain_time", their_whole.mean(), "s")
    yield Measurement(f"{name}_speedup", their_whole.sum() / close.sum(), "×", f"by seed: {each}")
    yield Measurement(f"{name}_speedup_both_close", their_close.sum() / close.sum(), "×")
    yield Measurement(f"{name}_speedup_both_whole", their_whole.sum() / whole.sum(), "×")
    each = " ".join(f"{value:+.1e}" for value in excess)
    yield Measurement(f"{name}_ends_above_plain", np.sum(excess > CLOSE), "seeds", f"relative cost: {each}")


def against_statsmodels(lenslets: int) -> Iterator[Measurement]:
    """Each model gets the frames that the paper gives it, and both are scored on another run."""
    if not find_spec("statsmodels"):
        yield Measurement("statsmodels_speedup", math.nan, "×", "not installed")
        return
    from statsmodels.tsa.api import VAR

    slopes, validation = simulated(lenslets, 50 * lenslets**2), simulated(lenslets, 5000, seed=1)
    few, flat = slopes[: FRAMES_PER_LENSLET * lenslets], validation.reshape(len(validation), -1)
    theirs, seconds = timed(lambda: VAR(slopes.reshape(len(slopes), -1)).fit(ORDER, trend="n"))
    predicted = sum(flat[ORDER - lag : -lag] @ theirs.coefs[lag - 1].T for lag in range(1, ORDER + 1))
    vaf = 100 * (1 - np.sum((flat[ORDER:] - predicted) ** 2) / np.sum(flat[ORDER:] ** 2))
    yield Measurement("statsmodels_time", seconds, "s", f"{len(slopes)} frames")
    yield Measurement("statsmodels_vaf", vaf, "%")
    for name, frames, work in (
        ("quarks", len(few), partial(fit, few)),
        ("quarks_all_frames", len(slopes), partial(fit, slopes)),
        ("dense", len(slopes), partial(aq.fit_dense, slopes, ORDER, center=False)),
    ):
        yield Measurement(f"statsmodels_{name}_vaf", work().score(validation), "%", f"{frames} frames")
        yield Measurement(f"statsmodels_{name}_speedup", seconds / best_time(work), "×")


def variations(lenslets: int, seeds: int) -> Iterator[Measurement]:
    count, prior = FRAMES_PER_LENSLET * lenslets, aq.Prior(temporal=10, temporal_correlation=0.3, spatial=1)
    rows = []
    for seed in range(seeds):
        long, circle = simulated(lenslets, 10 * count, seed), simulated(lenslets, count, seed, "circle")
        works = (
            partial(fit, long[:count]),
            partial(fit, long[:count], prior=prior),
            partial(fit, circle),
            partial(fit, long),
        )
        rows.append([best_time(partial(work, seed=seed), 2) for work in works])
    base, *others = np.sum(rows, axis=0)
    for name, seconds in zip(("both_priors", "circle", "ten_times_the_frames"), others, strict=True):
        yield Measurement(f"fit_n{lenslets}_{name}", seconds / base, "×", "time over that of the default fit")


def run(quick: bool = False) -> list[Measurement]:
    fit(simulated(4, 200))  # compilation is reported apart
    sizes, middle, seeds = ((4,), 4, 1) if quick else ((10, 19, 29), 19, 5)
    measurements = [item for lenslets in sizes for item in against_plain(lenslets, seeds)]
    return [*measurements, *against_statsmodels(middle), *variations(middle, seeds)]
