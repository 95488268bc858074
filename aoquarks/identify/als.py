"""Alternating least squares: the paper's Algorithm 1, written once for every mode, engine and prior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from turbulence.memory import require_memory

from .equations import Engine, RowMasks
from .extrapolation import Extrapolation
from .per_sensor import OwnPast
from .priors import Penalties
from .settings import Prior
from .structure import RowGroup, row_groups, solve_rows
from .terms import Factors, Terms

_PATIENCE = 3


@dataclass(frozen=True, eq=False)
class State:
    factors: Factors
    cost: float
    own_past: np.ndarray | None = None


class Problem:
    """The cost that is minimised, apart from the data: terms, priors and structure."""

    def __init__(self, terms: Terms, prior: Prior, norms: np.ndarray | None = None) -> None:
        self.terms, self.penalties, self.norms = terms, Penalties(prior, terms), norms

    @cached_property
    def groups(self) -> list[list[RowGroup]]:
        terms, groups = self.terms, []
        for mode in terms.modes:
            keys = [RowMasks(terms.layout.output.measured, terms.shape, mode).pattern[:, None]]
            if (weights := self.penalties.entry_weights(mode)) is not None:
                keys.append(weights)
            if terms.structure.per_sensor:
                keys.append(np.arange(terms.shape[mode])[:, None])
            groups.append(row_groups(terms, mode, np.hstack(keys)))
        largest = max(group.size for each in groups for group in each)
        require_memory(
            8.0 * largest**2, f"solving for {largest:,} tied unknowns", "give a bandwidth or lower the rank"
        )
        return groups

    def half_sweep(self, engine: Engine, own: OwnPast | None, factors: Factors, mode: int) -> State:
        """Solve for all the factors of one mode, with the other modes fixed."""
        equations = engine.equations(self.terms, factors, mode)
        cross, cost = equations.cross(self.terms.unknowns(mode)), engine.energy
        diagonal = self.penalties.add_to(equations.grams, factors, mode)
        eliminated = np.empty((len(cross), 0, cross.shape[1]))
        if own is not None and equations.own_past is not None:
            eliminated, cost = own.eliminate(equations.own_past, cross, mode), cost - own.removed
        solution = np.empty_like(factors[mode])
        for group in self.groups[mode]:
            cost -= solve_rows(
                *group,
                equations.grams,
                equations.pattern,
                cross,
                diagonal,
                eliminated,
                engine.rounding,
                solution,
            )
        own_past = own.solve(eliminated, solution) if own is not None and mode == 0 else None
        return State([*factors[:mode], solution, *factors[mode + 1 :]], max(cost, 0.0), own_past)

    def sweep(self, engine: Engine, own: OwnPast | None, factors: Factors) -> State:
        """Update the right factors B, normalise them if asked, then update the left factors A."""
        for mode in reversed(self.terms.modes):
            state = self.half_sweep(engine, own, factors, mode)
            factors = state.factors
            if self.norms is not None and mode == len(factors) - 1:
                found = np.sqrt(self.terms.sums(factors[mode] ** 2, mode))
                factors[mode] *= self.terms.spread(self.norms.T / np.where(found > 0, found, 1), mode)
        return state


def alternate(sweep: Callable[[Factors], State], factors: Factors, extrapolate: bool) -> Iterator[State]:
    """The state after each sweep. A step ahead that raises the cost gives way to a plain sweep."""
    state, ahead = sweep(factors), Extrapolation()
    while True:
        yield state
        guess = ahead.propose(state.factors) if extrapolate else state.factors
        trial = sweep(guess)
        if guess is not state.factors and trial.cost > state.cost:
            ahead.restart()
            trial = sweep(state.factors)
        state = trial


def has_settled(costs: list[float], tolerance: float, floor: float, patience: int = _PATIENCE) -> bool:
    """Whether the last changes of the cost are all below ``tolerance``, or lost in rounding (``floor``)."""
    recent = np.array(costs[-patience - 1 :])
    small = np.abs(np.diff(recent)) <= np.maximum(tolerance * recent[1:], floor)
    return bool(tolerance > 0 and len(small) == patience and small.all())
