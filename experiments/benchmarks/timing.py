"""What a benchmark reports, and how it takes a time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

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
