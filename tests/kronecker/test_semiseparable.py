import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from aoquarks import Semiseparable

sizes = st.integers(1, 24)
block_sizes = st.integers(1, 6)
seeds = st.integers(0, 2**16)


def decaying(size, seed=0):
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.random.default_rng(seed).normal(size=(size, size)) * 0.4**distance


def banded(size, below, above):
    entries = np.random.default_rng(0).uniform(0.5, 1, (size, size))
    return np.triu(np.tril(entries, above), -below) + 4 * np.eye(size)


@given(sizes, block_sizes, seeds, st.sampled_from([(), (3,)]))
def test_without_limits_products_equal_those_of_the_matrix(size, block_size, seed, batch):
    rng = np.random.default_rng(seed)
    matrix, values = rng.normal(size=(size, size)), rng.normal(size=(size, *batch))
    compressed = Semiseparable(matrix, block_size=block_size)
    assert_allclose(compressed @ values, matrix @ values, atol=1e-11, strict=True)
    assert_allclose(values.T @ compressed, values.T @ matrix, atol=1e-11, strict=True)


@given(sizes, block_sizes, seeds, st.sampled_from([1e-6, 1e-2, 0.3]), st.sampled_from([1e-9, 1, 1e9]))
def test_error_is_within_the_tolerance_and_is_the_one_reported(size, block_size, seed, tolerance, scale):
    matrix = scale * decaying(size, seed)
    compressed = Semiseparable(matrix, tolerance=tolerance, block_size=block_size)
    error = np.linalg.norm(compressed.to_dense() - matrix) / np.linalg.norm(matrix)
    assert error <= tolerance
    assert compressed.error == pytest.approx(error, abs=1e-13)


def test_looser_tolerance_stores_less():
    counts = [Semiseparable(decaying(40), tolerance=value).n_parameters for value in (1e-6, 1e-3, 0.1)]
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("max_order", [0, 1, 3])
def test_max_order_bounds_the_rank_of_every_corner(max_order):
    dense = Semiseparable(decaying(20), max_order=max_order, block_size=2).to_dense()
    corners = [side[cut:, :cut] for side in (dense, dense.T) for cut in range(2, 20, 2)]
    assert max(np.linalg.matrix_rank(corner, tol=1e-12) for corner in corners) == max_order


@pytest.mark.parametrize(("below", "above"), [(1, 1), (3, 1), (0, 2)])
def test_banded_matrix_and_its_inverse_have_the_order_of_the_band(below, above):
    matrix = banded(30, below, above)
    assert Semiseparable(matrix).order == max(below, above)
    assert Semiseparable(np.linalg.inv(matrix)).order == max(below, above)


@pytest.mark.parametrize("size", [10, 100])
def test_storage_grows_linearly_at_a_fixed_order(size):
    # Scalar stages: the diagonal, then on each side P and Q at every cut and R between cuts.
    expected = size + 2 * (2 * (size - 1) + size - 2)
    assert Semiseparable(np.linalg.inv(banded(size, 1, 1)), block_size=1).n_parameters == expected


def test_zero_matrix_has_order_and_error_zero():
    compressed = Semiseparable(np.zeros((9, 9)))
    assert (compressed.order, compressed.error) == (0, 0)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones((2, 3)), {}, "square"),
        (np.ones((1, 2, 2)), {}, "must have shape"),
        (np.full((2, 2), np.inf), {}, "finite"),
        (np.eye(2), {"tolerance": -1}, "tolerance"),
        (np.eye(2), {"max_order": 1.5}, "max_order"),
        (np.eye(2), {"block_size": 0}, "block_size"),
    ],
)
def test_bad_input_is_refused_with_its_cause(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        Semiseparable(matrix, **options)
