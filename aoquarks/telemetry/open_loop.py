"""Pseudo-open-loop slopes: closed-loop residuals with the mirror's part taken out again.

The convention is ``residual(k) = open_loop(k) + D c(k − delay)``, with D the interaction matrix and c the
commands, which are interpolated linearly for a fractional delay.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .contents import Feedback, load
from .lazy import Track


def check_delay(delay: Any) -> float:
    if not isinstance(delay, numbers.Real) or not 0 <= float(delay) < math.inf:
        raise ValueError(f"delay must be a number of frames, zero or more; got {delay!r}")
    return float(delay)


def lacking(feedback: Feedback) -> list[str]:
    """The options that would have to be given for this mirror's part to be known."""
    names = ("commands", "interaction_matrix", "delay")
    return [f"{name} (--{name.replace('_', '-')})" for name in names if getattr(feedback, name) is None]


@dataclass(frozen=True, eq=False)
class Mirror:
    """The slopes that one mirror adds to each frame."""

    commands: Track
    rows: np.ndarray
    """The row of the commands at each frame, or -1."""
    matrix: np.ndarray
    """(actuators, sensors of the grid)."""
    delay: float

    @classmethod
    def of(
        cls, feedback: Feedback, index: np.ndarray, slopes: Track, rows: np.ndarray, counts: np.ndarray | None
    ) -> "Mirror":
        """``rows`` and ``counts`` are the stored row and the frame number of each frame of ``slopes``."""
        stored: Any = feedback.commands
        shape, delay = tuple(stored.shape), check_delay(feedback.delay)
        if delay > len(rows) - 1:
            raise ValueError(
                f"a delay of {delay:g} frames leaves nothing of {len(rows):,}; give it in frames"
            )
        counter = feedback.counter
        if counter is not None and counts is not None and shape[0] == len(counter):
            by_count = np.argsort(counter, kind="stable")
            nearest = by_count[np.searchsorted(counter[by_count], counts).clip(max=len(counter) - 1)]
            axis, rows = 0, np.where(counter[nearest] == counts, nearest, -1)
            if (rows < 0).all():
                raise ValueError(
                    "the commands and the slopes share no frame number; give --no-gaps to pair them by row"
                )
        elif len(shape) > 1 and len(slopes) in (shape[0], shape[-1]):
            axis = (
                0
                if shape[0] == len(slopes) and (shape[-1] != shape[0] or not slopes.time_axis)
                else len(shape) - 1
            )
        else:
            raise ValueError(
                f"the commands have the shape {shape}; "
                f"they need one row for each of the {len(slopes):,} stored frames"
            )
        commands = Track(stored, axis, "the file of commands")
        matrix = load(feedback.interaction_matrix, "the interaction matrix")
        return cls(commands, rows, _on_grid(matrix, index, slopes.frame, math.prod(commands.frame)), delay)

    def slopes(self, start: int, stop: int) -> np.ndarray:
        """NaN where a command that acts on the frame was not recorded."""
        whole, fraction = int(self.delay), self.delay % 1
        frames = np.arange(start - whole - 1, stop - whole)
        commands = self.commands.read(np.where(frames >= 0, self.rows[frames.clip(0)], -1)).astype(float)
        acting = (1 - fraction) * commands[1:] + fraction * commands[:-1] if fraction else commands[1:]
        return acting @ self.matrix


def _on_grid(matrix: np.ndarray, index: np.ndarray, frame: tuple[int, ...], actuators: int) -> np.ndarray:
    """An interaction matrix whose slopes are in the stored order, or on the grid, as (actuators, grid)."""
    given, lit = matrix.shape, index.ravel() >= 0
    used = index.ravel()[lit]
    if matrix.ndim > 1 and matrix.shape[-1] != actuators == matrix.shape[0]:
        matrix = np.moveaxis(matrix, 0, -1)
    if matrix.shape == (len(used) // 2, 2, actuators) and frame == (2, len(used) // 2):
        matrix = matrix.transpose(1, 0, 2)  # the order of the AOT standard
    size = matrix.size // actuators
    if matrix.shape == (*index.shape, actuators):
        rows = np.flatnonzero(lit)
    elif matrix.shape[-1:] == (actuators,) and size == len(used):
        rows = np.argsort(np.argsort(used))
    elif matrix.shape[-1:] == (actuators,) and size == math.prod(frame) > used.max():
        rows = used
    else:
        raise ValueError(
            f"the interaction matrix has the shape {given}; {len(used):,} slopes and {actuators:,} actuators "
            f"need ({len(used)}, {actuators}), with the slopes in the order of the file"
        )
    result = np.zeros((actuators, index.size))
    result[:, lit] = matrix.reshape(-1, actuators)[rows].T
    return result
