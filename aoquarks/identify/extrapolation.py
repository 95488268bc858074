"""Stepping ahead along the last change of the factors."""

from .terms import Factors


class Extrapolation:
    def __init__(self) -> None:
        self._last: Factors | None = None
        self._k = 0

    def restart(self) -> None:
        self._k = 0

    def propose(self, factors: Factors) -> Factors:
        last, self._last = self._last, factors
        if last is None:
            return factors
        self._k += 1
        step = self._k / (self._k + 2)
        return [now + step * (now - before) for now, before in zip(factors, last, strict=True)]
