"""Choosing a controller's free settings for the least residual phase on a run of its own.

In the reconstructor's modes the loop is a set of scalar filters, so a candidate costs one pass of those and
one matrix product. The result is what the full loop would give on the same frames.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict

import numpy as np
from numba import njit
from scipy import optimize

from .controllers import Controller, Integrator, PseudoOpenLoop, forecaster, integrator_is_stable
from .mirror import DeformableMirror
from .reconstructor import Array

# For each setting: the bounds of the search, and the values from whose best combination it starts.
_BOUNDS = {"gain": (1e-4, 10.0), "leak": (1e-6, 1.0), "regularization": (1e-7, 1e4)}
_STARTS = {
    "gain": (1e-3, 0.03, 0.15, 0.4, 0.7),
    "leak": (1e-3, 0.01, 0.1),
    "regularization": (1e-3, 0.01, 0.1, 1.0),
}


@njit(cache=True, nogil=True)
def _applied(slopes: Array, gains: Array, keep: float, feedback: float, delay: float) -> Array:
    """The mirror's modes under ``c(k) = keep · c(k − 1) − gains · (slopes(k) + feedback · c(k − delay))``."""
    frames, modes = slopes.shape
    whole = int(delay)
    fraction = delay - whole
    commands, applied = np.zeros((frames + whole + 1, modes)), np.empty((frames, modes))
    for k in range(frames):
        for m in range(modes):
            applied[k, m] = (1 - fraction) * commands[k + 1, m] + fraction * commands[k, m]
            seen = slopes[k, m] + feedback * applied[k, m]
            commands[k + whole + 1, m] = keep * commands[k + whole, m] - gains[m] * seen
    return applied


def free_settings(controller: Controller) -> list[str]:
    """The names of the settings that are left to be tuned."""
    return [name for name in _BOUNDS if getattr(controller, name, 0) is None]


class Tuner:
    """An open-loop run, kept as its lit slopes and the commands that fit its phase best."""

    def __init__(
        self, mirror: DeformableMirror, chunks: Iterable[tuple[Array, Array]], delay: float, settle: int
    ) -> None:
        self.mirror, self.delay, self.settle = mirror, delay, settle
        parts = [(slopes, mirror.best_commands(phase)) for slopes, phase in chunks]
        self.slopes, best = (np.concatenate(column) for column in zip(*parts, strict=True))
        variances, shapes = np.linalg.eigh(mirror._gram)
        # In these coordinates the squared length of a command is its phase variance over the pupil.
        root = shapes * np.sqrt(np.maximum(variances, 0))
        self.target, self.mode_shapes = best[settle:] @ root, mirror._modes.commands.T @ root

    def excess(self, applied: Array) -> float:
        """The mean phase variance above the fitting floor, in rad²."""
        error = applied[self.settle :] @ self.mode_shapes
        error += self.target
        return float(np.vdot(error, error)) / len(error)

    def tuned(self, controller: Controller) -> Controller:
        """``controller`` with a value for every setting."""
        free, modes = free_settings(controller), self.mirror._modes
        if not free:
            return controller
        if isinstance(controller, Integrator):
            measured = self.slopes @ modes.slopes

            def integrator_cost(gain: float, leak: float, regularization: float) -> float:
                gains = gain * modes.shares(regularization)
                if not integrator_is_stable(gains.max(), leak, self.delay):
                    return math.inf
                return self.excess(_applied(measured, gains, 1 - leak, 1.0, self.delay))

            given = {name: value for name, value in asdict(controller).items() if name not in free}
            return Integrator(**given, **_minimise(lambda **trial: integrator_cost(**given, **trial), free))

        forecast = forecaster(controller.predictor, self.mirror._lit)
        predicted = np.array([forecast(frame) for frame in self.slopes]) @ modes.slopes

        def cost(regularization: float) -> float:
            return self.excess(_applied(predicted, modes.shares(regularization), 0.0, 0.0, self.delay))

        return PseudoOpenLoop(controller.predictor, **_minimise(cost, free))


def _minimise(cost: Callable[..., float], names: list[str]) -> dict[str, float]:
    """The best of a coarse grid, refined by Nelder and Mead's method on logarithmic scales."""

    def settings(point: Array) -> dict[str, float]:
        return {name: math.exp(value) for name, value in zip(names, point, strict=True)}

    def log_cost(point: Array) -> float:
        value = cost(**settings(point))
        return math.log(max(value, 1e-300)) if math.isfinite(value) else math.inf

    grid = np.log(list(itertools.product(*(_STARTS[name] for name in names))))
    costs = [log_cost(point) for point in grid]
    start = grid[np.argmin(costs)]
    if min(costs) == math.inf:  # nothing is stable, and the run will say so
        return settings(start)
    steps = np.diag([0.2 if name == "gain" else 1.0 for name in names])
    found = optimize.minimize(
        log_cost,
        start,
        method="Nelder-Mead",
        bounds=np.log([_BOUNDS[name] for name in names]),
        options={"initial_simplex": np.vstack([start, start + steps]), "xatol": 0.1, "fatol": 1e-4},
    )
    return settings(found.x)
