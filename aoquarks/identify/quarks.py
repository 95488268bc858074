"""Fitting a QUARKS model."""

import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..models.alerts import ConvergenceWarning
from ..models.frames import FramesLike, check_count
from ..models.layout import FitRecord
from ..models.quarks import QuarksModel
from .als import Problem, State, alternate, has_settled
from .equations import Engine
from .per_sensor import OwnPast
from .planning import Plan
from .settings import Inputs, Prior, Solver, Structure, Sweep, input_options
from .starts import random_start, standard_form, warm_start
from .structure import TIED
from .terms import Factors, Terms, ranks_from
from .training import Training, Windows, fit_around_holes

Seed = int | np.random.Generator

_SUBSET_TOLERANCE = 3e-4
_SUBSET_SWEEPS = 30


def fit(
    frames: FramesLike,
    order: int = 2,
    rank: int | Sequence[int] = 2,
    *,
    horizon: float = 1,
    center: bool = True,
    seed: Seed = 0,
    inputs: Inputs | None = None,
    prior: Prior | None = None,
    structure: Structure | None = None,
    solver: Solver | None = None,
) -> QuarksModel:
    """Identify ``S(k) ≈ Σ_i Σ_j A_ij S(k − i) B_ij`` by alternating least squares (QUARKS).

    The method is that of Sinquin and Verhaegen. Its cost is not convex, so different seeds can end
    in slightly different models; ``Solver(starts=...)`` tries several.

    Parameters
    ----------
    frames : array, DataArray or list of them
        ``(time, rows, columns)``, slopes ``(time, 2, y, x)``, or frames of more dimensions, which get
        one factor each. A list holds separate recordings. NaN means not measured. Mapped, lazy and
        Dask-backed arrays are read in slices.
    order : int
        How many past frames a prediction uses. It may be 0 when there are ``inputs``.
    rank : int or sequence of int
        How many Kronecker products each lag has.
    horizon : float
        How many frames ahead to predict. A fractional target is interpolated linearly.
    center : bool
        Subtract each sensor's training mean.
    seed : int or Generator
        For the starting factors.
    inputs, prior, structure, solver : optional
        See `Inputs`, `Prior`, `Structure` and `Solver`.

    Returns
    -------
    QuarksModel

    Warns
    -----
    ConvergenceWarning
        If the cost was still falling at the last sweep.
    """
    windows, ranks = quarks_windows(frames, order, rank, horizon, center, inputs)
    job = Job.of(windows, ranks, prior, structure, solver, seed)
    model = fit_around_holes(windows, job.fit)
    job.warn_unless_converged(model)
    return model


def quarks_windows(
    frames: Any, order: int, rank: Any, horizon: float, center: bool, inputs: Inputs | None
) -> tuple[Windows, list[int]]:
    """The training windows, and the rank of each coefficient matrix."""
    input_frames, input_order = input_options(inputs)
    order = check_count("order", order, 1 if inputs is None else 0)
    ranks = ranks_from(rank, order) if order else []
    if inputs is not None:
        shared = max(ranks) if ranks else rank
        ranks += ranks_from(shared if inputs.rank is None else inputs.rank, inputs.order)
    return Training.of(frames, input_frames, center).windows([order, *input_order], horizon), ranks


def generator_from(seed: Any) -> np.random.Generator:
    return (
        seed if isinstance(seed, np.random.Generator) else np.random.default_rng(check_count("seed", seed, 0))
    )


@dataclass(frozen=True, eq=False)
class Job:
    """A checked request for a QUARKS model, which can be run on any windows of the same layout."""

    problem: Problem
    prior: Prior
    solver: Solver
    rng: np.random.Generator
    settings: dict[str, Any]
    fits: int = 1
    """How many fits are expected to share the moments."""

    @classmethod
    def of(
        cls,
        windows: Windows,
        ranks: Sequence[int],
        prior: Prior | None,
        structure: Structure | None,
        solver: Solver | None,
        seed: Seed,
    ) -> "Job":
        prior, structure, solver = prior or Prior(), structure or Structure(), solver or Solver()
        for given, kind in ((prior, Prior), (structure, Structure), (solver, Solver)):
            if not isinstance(given, kind):
                raise ValueError(
                    f"{kind.__name__.lower()} must be given as {kind.__name__}(...); got {given!r}"
                )
        order = windows.layout.orders[0]
        if structure.per_sensor and not order:
            raise ValueError("the per-sensor term needs an order of at least 1; got 0")
        what = f"order {order}, rank {max(ranks)}"
        windows.require(1, what, "Record more frames or lower the order")
        if max(ranks) > windows.layout.output.size * windows.layout.signals[-1].size:
            raise ValueError(f"rank {max(ranks)} is more than any matrix on this grid has; lower it")
        terms = Terms(windows.layout, ranks, structure)
        if not (prior.ridge or prior.temporal or prior.spatial or structure.kind != "full"):
            size = windows.layout.output.size
            needed = max(math.ceil(terms.unknowns(mode) * terms.shape[mode] / size) for mode in terms.modes)
            windows.require(needed, what, "Record more frames, lower the order or the rank, or add a prior")
        settings = {
            "method": "quarks",
            "rank": list(ranks),
            "seed": int(seed) if isinstance(seed, numbers.Integral) else None,
            **asdict(prior),
            "structure": structure.kind,
            "bandwidth": structure.bandwidth,
            "per_sensor": bool(structure.per_sensor),
            "fold": structure.fold and list(structure.fold),
            "max_sweeps": int(solver.max_sweeps),
            "extrapolate": bool(solver.extrapolate),
            "start": solver.start if isinstance(solver.start, str) else "model",
            "starts": int(solver.starts),
            "normalize": "known" if isinstance(solver.normalize, np.ndarray) else solver.normalize,
        }
        return cls(
            Problem(terms, prior, _column_norms(terms, solver)), prior, solver, generator_from(seed), settings
        )

    def fit(self, windows: Windows, last: QuarksModel | None = None) -> QuarksModel:
        """The best model from the solver's starts, or from ``last`` alone."""
        solver, terms = self.solver, self.problem.terms
        plan = Plan(windows, terms, solver.engine, self.fits * solver.starts)
        tolerance = plan.default_tolerance if solver.tolerance is None else float(solver.tolerance)
        record = windows.record(**self.settings, engine=plan.engine, tolerance=tolerance)
        given = last or (solver.start if isinstance(solver.start, QuarksModel) else None)
        models = []
        for attempt in range(1 if last else solver.starts):
            start = given if attempt == 0 else None
            stages = plan.stages(solver.extrapolate, warm=start is not None)
            models.append(self.descend(windows, stages, self.start(start), record))
        return min(models, key=lambda model: model.history[-1])

    def start(self, model: QuarksModel | None) -> Factors:
        factors = random_start(self.problem.terms, self.rng, local=self.solver.start != "random")
        return factors if model is None else warm_start(self.problem.terms, model, factors)

    def descend(
        self,
        windows: Windows,
        stages: Iterable[tuple[Engine, np.ndarray, bool]],
        factors: Factors,
        record: FitRecord,
    ) -> QuarksModel:
        """Run the ALS through each stage. The history holds the sweeps on all the frames."""
        solver, terms, tolerance = self.solver, self.problem.terms, record.settings["tolerance"]
        costs: list[float] = []
        number, settled = 0, False
        for engine, weights, whole in stages:
            own = (
                OwnPast(windows, weights, terms.shape, self.prior.per_sensor_ridge)
                if self.settings["per_sensor"]
                else None
            )
            sweeps = alternate(partial(self.problem.sweep, engine, own), factors, solver.extrapolate)
            costs, floor = [], engine.rounding * engine.energy
            for state in islice(
                sweeps, solver.max_sweeps if whole else min(_SUBSET_SWEEPS, solver.max_sweeps)
            ):
                number, factors = number + 1, state.factors
                costs.append(state.cost)
                if solver.callback is not None:
                    build = partial(self._model, windows, state, record, list(costs), False)
                    solver.callback(Sweep(number, state.cost * windows.variance, build))
                settled = has_settled(costs, tolerance if whole else max(tolerance, _SUBSET_TOLERANCE), floor)
                if settled:
                    break
            if whole and (not settled or tolerance * state.cost > floor):  # else the precision was too low
                break
        return self._model(windows, state, record, costs, settled)

    def _model(
        self, windows: Windows, state: State, record: FitRecord, costs: list[float], converged: bool
    ) -> QuarksModel:
        terms = self.problem.terms
        gains = np.array([windows.series[signal].gain for signal in terms.signal]) / windows.series[0].gain
        factors = standard_form(terms, state.factors, gains, balance=self.problem.norms is None)
        count = sum(group.n_parameters for groups in self.problem.groups for group in groups)
        if state.own_past is not None:
            count += len(state.own_past) * int(terms.layout.output.measured.sum())
        record = replace(record, history=np.array(costs) * windows.variance, converged=converged)
        return QuarksModel(terms.layout, record, terms.matrices(factors), state.own_past, count)

    def warn_unless_converged(self, model: QuarksModel) -> None:
        if not model.converged and self.solver.tolerance != 0:
            warnings.warn(
                f"the fit had not converged after {self.solver.max_sweeps} sweeps; raise max_sweeps, "
                "loosen the tolerance or add a prior",
                ConvergenceWarning,
                stacklevel=3,
            )


def _column_norms(terms: Terms, solver: Solver) -> np.ndarray | None:
    if solver.normalize is None:
        return None
    if terms.structure.kind in TIED:
        raise ValueError(
            f"normalising columns would break {terms.structure.kind} factors; drop one of the two"
        )
    shape = (len(terms), terms.shape[-1])
    if isinstance(solver.normalize, str):
        return np.ones(shape)
    if solver.normalize.size != math.prod(shape) or solver.normalize.shape[-1] != shape[-1]:
        raise ValueError(
            f"normalize needs norms of shape {shape} (terms, columns); got {solver.normalize.shape}"
        )
    return solver.normalize.reshape(shape)
