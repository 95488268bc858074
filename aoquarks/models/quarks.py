"""The QUARKS model, ``S(k) ≈ Σ_i Σ_j A_ij S(k − i) B_ij`` (Sinquin and Verhaegen, section III)."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import xarray as xr
from numba import njit

from ..kronecker.products import ShiftedSum
from ..kronecker.sums import KroneckerSum
from .layout import FitRecord, Layout
from .predictor import Predictor, Variables
from .stream import Stepper

_PREFIXES = ("", "input_")


@njit(cache=True, nogil=True)
def _add_own_past(weights: np.ndarray, frames: np.ndarray, out: np.ndarray) -> None:
    order, size = weights.shape
    for k in range(out.size // size):
        row = out[k * size : (k + 1) * size]
        for lag in range(order):
            weight, frame = weights[lag], frames[k + order - 1 - lag]
            for i in range(size):
                row[i] += weight[i] * frame[i]


class QuarksModel(Predictor):
    """A VAR model whose coefficient matrices are sums of Kronecker products. `fit` makes one."""

    _kind = "quarks"

    def __init__(
        self,
        layout: Layout,
        record: FitRecord,
        matrices: Sequence[Sequence[KroneckerSum]],
        own_past: np.ndarray | None,
        n_parameters: int,
    ) -> None:
        super().__init__(layout, record)
        self._matrices = [tuple(lags) for lags in matrices]
        self._own_past, self._n_parameters = own_past, n_parameters
        self._packed: dict[tuple[int, np.dtype], ShiftedSum] = {}

    @property
    def coefficients(self) -> tuple[KroneckerSum, ...]:
        """One matrix per lag, newest first. ``factors[0][j]`` is A_ij and ``factors[1][j]`` is B_ijᵀ."""
        return self._matrices[0]

    @property
    def input_coefficients(self) -> tuple[KroneckerSum, ...]:
        """The same for the exogenous input; empty without one."""
        return self._matrices[1] if len(self._matrices) > 1 else ()

    @property
    def per_sensor(self) -> np.ndarray | None:
        """The weights (order, *frame) of each sensor's own past, if the model has that term."""
        return None if self._own_past is None else self._own_past.reshape(-1, *self.frame_shape).copy()

    @property
    def rank(self) -> tuple[int, ...]:
        """The Kronecker rank of each lag."""
        return tuple(matrix.rank for matrix in self.coefficients)

    @property
    def n_parameters(self) -> int:
        return self._n_parameters

    def _pack(self, signal: int, dtype: np.dtype) -> ShiftedSum:
        return ShiftedSum(self._matrices[signal], range(self._layout.orders[signal])[::-1], dtype)

    def _add_run(self, signal: int, frames: np.ndarray, out: np.ndarray) -> None:
        if (signal, out.dtype) not in self._packed:
            self._packed[signal, out.dtype] = self._pack(signal, out.dtype)
        self._packed[signal, out.dtype].add_run(frames, out)
        if signal == 0 and self._own_past is not None:
            _add_own_past(self._own_past.astype(out.dtype, copy=False), frames, out.reshape(-1))

    def _stepper(self, signal: int, dtype: np.dtype) -> Stepper:
        packed = self._pack(signal, dtype)
        if signal or self._own_past is None:
            return packed.add_one
        weights = self._own_past.astype(dtype)

        def step(frames: np.ndarray, out: np.ndarray) -> None:
            packed.add_one(frames, out)
            _add_own_past(weights, frames, out)

        return step

    def _matrix(self, signal: int, lag: int) -> np.ndarray:
        matrix = self._matrices[signal][lag].to_dense()
        if signal == 0 and self._own_past is not None:
            matrix[np.diag_indices_from(matrix)] += self._own_past[lag]
        return matrix

    def _describe(self) -> str:
        ranks = [matrix.rank for matrix in self.coefficients or self.input_coefficients]
        parts = [
            f"QUARKS model: order {self.order}",
            f"rank {ranks[0] if len(set(ranks)) == 1 else tuple(ranks)}",
        ]
        if (kind := self._record.settings.get("structure", "full")) != "full":
            parts.append(f"{kind} factors")
        return ", ".join(parts + ["per-sensor term"] * (self._own_past is not None))

    def _variables(self) -> Variables:
        variables: Variables = {"n_parameters": ((), self._n_parameters)}
        for prefix, lags in zip(_PREFIXES, self._matrices, strict=False):
            if lags:
                variables[f"{prefix}rank"] = (f"{prefix}lag", [matrix.rank for matrix in lags])
            for mode, stacks in enumerate(zip(*(matrix.factors for matrix in lags), strict=True)):
                dims = (f"{prefix}term", f"row_{mode}", f"{prefix}column_{mode}")
                variables[f"{prefix}factor_{mode}"] = (dims, np.concatenate(stacks))
        if self._own_past is not None:
            variables["per_sensor"] = (("lag", "sensor"), self._own_past)
        return variables

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset, layout: Layout, record: FitRecord) -> Self:
        matrices: list[list[KroneckerSum]] = []
        for prefix, sensors, order in zip(_PREFIXES, layout.signals, layout.orders, strict=False):
            matrices.append([])
            if not order:
                continue
            modes = sum(str(name).startswith(f"{prefix}factor_") for name in dataset)
            stacks = [dataset[f"{prefix}factor_{mode}"].values for mode in range(modes)]
            ranks = dataset[f"{prefix}rank"].values
            shape = tuple(math.prod(stack.shape[side] for stack in stacks) for side in (1, 2))
            if shape != (layout.output.size, sensors.size) or (len(ranks), ranks.sum()) != (
                order,
                len(stacks[0]),
            ):
                raise ValueError("its factors do not match its frames")
            pieces = [np.split(stack, np.cumsum(ranks)[:-1]) for stack in stacks]
            matrices[-1] += [KroneckerSum(factors) for factors in zip(*pieces, strict=True)]
        own_past = np.ascontiguousarray(dataset["per_sensor"].values) if "per_sensor" in dataset else None
        return cls(layout, record, matrices, own_past, int(dataset["n_parameters"]))
