"""The sparse baseline along the paper's eight tau, against scikit-learn's lasso.

Both go from the largest tau down with warm starts. Our time is the whole of ``fit_sparse_path``, from the
frames. scikit-learn is given the Gram matrix and runs through ``lasso_path``, the solver inside ``Lasso``,
which spares it the input checks, at its default tolerance and iteration limit.
"""

import math
import warnings
from importlib.util import find_spec

import numpy as np

import aoquarks as aq
import turbulence as tb

from .timing import Measurement, best_time, timed

TAUS = np.logspace(0, 4, 8)[::-1]


def _sklearn_path(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, int]:
    """The weights (tau, regressor, output), the seconds taken, and how many solves did not converge."""
    from sklearn import exceptions, linear_model

    x, y = np.asfortranarray(x), np.asfortranarray(y)
    gram, cross = np.ascontiguousarray(x.T @ x), np.asfortranarray(x.T @ y)
    options = {"alphas": TAUS / (2 * len(x)), "precompute": gram, "copy_X": False, "check_input": False}

    def solve() -> np.ndarray:
        outputs = zip(y.T, cross.T, strict=True)
        return np.array([linear_model.lasso_path(x, target, Xy=xy, **options)[1] for target, xy in outputs]).T

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", exceptions.ConvergenceWarning)
        path, seconds = timed(solve)
    return path, seconds, sum(issubclass(each.category, exceptions.ConvergenceWarning) for each in caught)


def run(quick: bool = False) -> list[Measurement]:
    """Time both solvers on the paper's case at order 2, and evaluate their objectives on the frames."""
    lenslets, frames = (3, 300) if quick else (10, 5000)
    slopes = tb.simulate(sensor=tb.ShackHartmann(lenslets, geometry="fried"), frames=frames).slopes.values
    flat = slopes.reshape(frames, -1)
    x, y = np.hstack([flat[1:-1], flat[:-2]]), flat[2:]

    def fit() -> list[aq.Predictor]:
        return aq.fit_sparse_path(slopes, 2, taus=TAUS / np.mean(slopes**2), truncate=0, center=False)

    def objectives(path: np.ndarray) -> np.ndarray:
        return ((y - x @ path) ** 2).sum(axis=(1, 2)) + TAUS * np.abs(path).sum(axis=(1, 2))

    ours = objectives(np.array([np.hstack(list(model.to_dense())).T for model in fit()]))
    seconds = best_time(fit)
    case = f"{lenslets}×{lenslets} lenslets, order 2, {frames} frames, {len(TAUS)} tau"
    own_time = Measurement("sparse_path_time", seconds, "s", case)
    if not find_spec("sklearn"):
        return [own_time, Measurement("sparse_path_sklearn_time", math.nan, "s", "not installed")]

    peer, peer_seconds, unconverged = _sklearn_path(x, y)
    peer_note = f"{unconverged} of {len(TAUS) * y.shape[1]} solves reached the iteration limit"
    excess_note = "largest over tau of (ours - scikit-learn's) / scikit-learn's"
    return [
        own_time,
        Measurement("sparse_path_sklearn_time", peer_seconds, "s", peer_note),
        Measurement("sparse_path_speedup", peer_seconds / seconds, "×", case),
        Measurement("sparse_objective_excess", float((ours / objectives(peer) - 1).max()), "1", excess_note),
    ]
