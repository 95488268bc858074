"""Where the ALS starts, and the scale and sign that its result is given."""

import numpy as np

from ..models.quarks import QuarksModel
from .terms import Factors, Terms


def _norms(terms: Terms, factors: Factors) -> np.ndarray:
    """(modes, terms)"""
    return np.sqrt([terms.sums((stacked**2).sum(axis=0), mode) for mode, stacked in enumerate(factors)])


def random_start(terms: Terms, rng: np.random.Generator, *, local: bool) -> Factors:
    """Gaussian factors. ``local`` ones fade with distance, as the dynamics of a sensor grid do."""
    factors = [rng.standard_normal((terms.shape[mode], terms.unknowns(mode))) for mode in terms.modes]
    if local:
        factors = [stacked * np.exp(-terms.distances(mode)) for mode, stacked in enumerate(factors)]
    return factors


def warm_start(terms: Terms, model: QuarksModel, fresh: Factors) -> Factors:
    """The model's factors. Terms that it lacks, or that a prior has shrunk away, are taken from ``fresh``."""
    factors = [stacked.copy() for stacked in fresh]
    views = [terms.split(stacked, mode) for mode, stacked in enumerate(factors)]
    for term, (signal, component) in enumerate(zip(terms.signal, terms.component, strict=True)):
        lags = model.input_coefficients if signal else model.coefficients
        lag = terms.layout.sources[terms.source[term]][1] - terms.layout.delay
        if lag >= len(lags) or component >= lags[lag].rank:
            continue
        given = [stack[component] for stack in lags[lag].factors]
        wanted = [view[term].shape for view in views]
        if [factor.shape for factor in given] != wanted:
            raise ValueError(
                f"the starting model needs factors of shapes {wanted}; got {[f.shape for f in given]}"
            )
        for view, factor in zip(views, given, strict=True):
            view[term][...] = factor
    sizes = _norms(terms, factors).prod(axis=0)
    for mode in terms.modes:
        dead = terms.spread(sizes < 1e-30, mode)
        factors[mode][:, dead] = fresh[mode][:, dead]
    return factors


def standard_form(terms: Terms, factors: Factors, gains: np.ndarray, *, balance: bool) -> Factors:
    """Each term times its gain, with the first non-zero entry of its last factor positive.

    With ``balance`` the factors of a term get equal norms, which keeps them all within float32.
    """
    scales = np.ones((len(factors), len(terms)))
    scales[0] = gains
    if balance:
        norms = _norms(terms, factors)
        common = (gains * norms.prod(axis=0)) ** (1 / len(factors))
        scales = np.where(
            common > 1e-15 * gains ** (1 / len(factors)), common / np.where(norms > 0, norms, 1), 0
        )
    last = terms.split(factors[-1], len(factors) - 1)
    scales[[0, -1]] *= [-1 if factor.flat[np.argmax(factor != 0)] < 0 else 1 for factor in last]
    return [stacked * terms.spread(scales[mode], mode) for mode, stacked in enumerate(factors)]
