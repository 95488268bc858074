import copy
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import lsqr

from aoquarks import KroneckerSum

sizes = st.integers(1, 4)
ranks = st.integers(0, 4)
seeds = st.integers(0, 2**16)
pairs = st.tuples(sizes, sizes)
two_shapes = st.lists(pairs, min_size=2, max_size=2)
any_shapes = st.lists(pairs, min_size=2, max_size=4)


def random_sum(shapes, rank, seed=0):
    """A sum, and the same matrix built by `np.kron`."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(rank, *shape)) for shape in shapes]
    terms = (reduce(np.kron, term) for term in zip(*factors, strict=True))
    return KroneckerSum(factors), sum(terms, np.zeros(np.prod(shapes, axis=0)))


def definition_1(matrix, block_shape):
    m2, n2 = block_shape
    starts = [(i, j) for j in range(0, matrix.shape[1], n2) for i in range(0, matrix.shape[0], m2)]
    return np.array([matrix[i : i + m2, j : j + n2].ravel("F") for i, j in starts])


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-10, strict=True)


@given(any_shapes, ranks, seeds)
def test_dense_form_transpose_and_norm_equal_those_of_kron(shapes, rank, seed):
    matrix, dense = random_sum(shapes, rank, seed)
    assert (matrix.shape, matrix.rank) == (dense.shape, rank)
    assert matrix.n_parameters == rank * sum(rows * columns for rows, columns in shapes)
    assert_close(matrix.to_dense(), dense)
    assert_close(matrix.T.to_dense(), dense.T)
    assert_close(matrix.norm(), np.linalg.norm(dense))


@given(any_shapes, ranks, seeds, st.sampled_from([(), (0,), (1,), (3,)]))
def test_products_with_arrays_on_either_side_equal_dense_ones(shapes, rank, seed, batch):
    matrix, dense = random_sum(shapes, rank, seed)
    rng = np.random.default_rng(seed + 1)
    right, left = rng.normal(size=(dense.shape[1], *batch)), 1j * rng.normal(size=(*batch, len(dense)))
    assert_close(matrix @ right, dense @ right)
    assert_close(left @ matrix, left @ dense)


@given(st.lists(st.tuples(sizes, sizes, sizes), min_size=2, max_size=3), ranks, ranks, seeds)
def test_product_of_two_sums_is_a_sum(triples, first_rank, second_rank, seed):
    first, first_dense = random_sum([triple[:2] for triple in triples], first_rank, seed)
    second, second_dense = random_sum([triple[1:] for triple in triples], second_rank, seed + 1)
    assert_close((first @ second).to_dense(), first_dense @ second_dense)


@given(any_shapes, ranks, ranks, seeds)
def test_linear_combinations_equal_dense_ones(shapes, first_rank, second_rank, seed):
    (a, a_dense), (b, b_dense) = (
        random_sum(shapes, first_rank, seed),
        random_sum(shapes, second_rank, seed + 1),
    )
    assert_close((np.float32(2) * a - b / 4 + -a * 3).to_dense(), -a_dense - b_dense / 4)


@pytest.mark.parametrize("shapes", [[(3, 4), (5, 2)], [(3, 4), (5, 2), (2, 2)]])
def test_norm_of_a_small_difference_keeps_its_digits(shapes):
    matrix, dense = random_sum(shapes, 3)
    assert (matrix * (1 + 1e-10) - matrix).norm() == pytest.approx(1e-10 * np.linalg.norm(dense), rel=1e-4)


def test_inverse_of_one_term_equals_the_dense_inverse():
    matrix, dense = random_sum([(3, 3), (2, 2), (4, 4)], 1)
    assert_close(matrix.inverse().to_dense(), np.linalg.inv(dense))


def test_scipy_solves_least_squares_through_the_operator():
    matrix, dense = random_sum([(4, 2), (5, 3)], 2)
    target = np.arange(20.0)
    solution = lsqr(matrix.as_operator(), target, atol=1e-14, btol=1e-14)[0]
    assert_close(solution, np.linalg.lstsq(dense, target)[0])


@given(two_shapes, seeds)
def test_reshuffle_follows_definition_1_and_unshuffle_undoes_it(shapes, seed):
    dense = np.random.default_rng(seed).normal(size=np.prod(shapes, axis=0))
    reshuffled = KroneckerSum.reshuffle(dense, block_shape=shapes[1])
    assert_array_equal(reshuffled, definition_1(dense, shapes[1]))
    assert_array_equal(KroneckerSum.unshuffle(reshuffled, shape=dense.shape, block_shape=shapes[1]), dense)


@given(any_shapes, ranks, seeds, st.data())
def test_singular_values_are_those_of_the_reshuffled_matrix(shapes, rank, seed, data):
    matrix, dense = random_sum(shapes, rank, seed)
    split = data.draw(st.integers(1, len(shapes) - 1))
    expected = np.linalg.svd(definition_1(dense, np.prod(shapes[split:], axis=0)), compute_uv=False)
    values = matrix.singular_values(split=split)
    assert_close(np.pad(values, (0, len(expected) - len(values))), expected)


@given(two_shapes, ranks, ranks, seeds)
def test_truncation_and_nearest_reach_the_eckart_young_bound(shapes, rank, kept, seed):
    matrix, dense = random_sum(shapes, rank, seed)
    least = np.linalg.norm(np.linalg.svd(definition_1(dense, shapes[1]), compute_uv=False)[kept:])
    for result in matrix.truncate(kept), KroneckerSum.nearest(dense, block_shape=shapes[1], rank=kept):
        assert result.rank <= kept
        assert_close(np.linalg.norm(result.to_dense() - dense), least)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("tolerance", "rank"), [(None, 3), (0.011, 2), (0.1, 1)])
def test_tolerance_keeps_the_fewest_terms_that_meet_it(scale, tolerance, rank):
    units = np.eye(4).reshape(4, 2, 2)[:3]
    matrix = scale * KroneckerSum([units * np.reshape([1, 0.05, 0.01], (3, 1, 1)), units])
    assert (matrix + matrix).truncate(tolerance=tolerance).rank == rank
    assert KroneckerSum.nearest(matrix.to_dense(), block_shape=(2, 2), tolerance=tolerance).rank == rank


def test_terms_that_cancel_truncate_to_nothing():
    matrix, _ = random_sum([(3, 4), (5, 2)], 3)
    assert (matrix - matrix).truncate().rank == 0


def test_symmetric_block_toeplitz_matrix_has_one_term_per_distinct_block():
    blocks = np.random.default_rng(0).normal(size=(5, 5, 5))
    dense = np.block([[blocks[abs(i - j)] for j in range(5)] for i in range(5)])
    assert KroneckerSum.nearest(dense, block_shape=(5, 5)).rank == 5


@given(st.lists(sizes, min_size=1, max_size=3), pairs, seeds)
def test_network_has_the_blocks_of_each_subsystems_class(class_sizes, shape, seed):
    rng = np.random.default_rng(seed)
    classes = [i for i, size in enumerate(class_sizes) for _ in range(size)]
    pattern = rng.integers(0, 3, (len(classes), len(classes)))
    local, coupling = rng.normal(size=(2, len(class_sizes), *shape))
    expected = np.block(
        [
            [(a == b) * local[i] + pattern[a, b] * coupling[i] for b in range(len(classes))]
            for a, i in enumerate(classes)
        ]
    )
    given_sizes = class_sizes if len(class_sizes) > 1 else None
    network = KroneckerSum.from_network(pattern, local=local, coupling=coupling, class_sizes=given_sizes)
    assert_close(network.to_dense(), expected)


def test_matrix_too_big_to_form_still_multiplies_and_truncates():
    identity = np.eye(1000)[None]
    matrix = KroneckerSum([2 * identity, identity])
    assert_array_equal(matrix @ np.arange(1e6), 2 * np.arange(1e6))
    assert_close(matrix.truncate(1).singular_values(), [2000.0])
    with pytest.raises(MemoryError, match="as_operator"):
        matrix.to_dense()


def test_value_cannot_be_changed():
    source = np.ones((1, 2, 2))
    matrix = KroneckerSum([source, source])
    source[:] = 0
    assert matrix.norm() == pytest.approx(4)
    for value in matrix, copy.deepcopy(matrix):
        with pytest.raises(ValueError, match="read-only"):
            value.factors[0][0] = 0
    with pytest.raises(AttributeError):
        matrix.factors = ()


@pytest.mark.parametrize(("given_type", "held"), [(">f4", "f4"), (">f8", "f8"), ("i2", "f8")])
def test_single_precision_is_kept_and_the_rest_become_double(given_type, held):
    matrix = KroneckerSum(np.ones((2, 1, 2, 2), given_type))
    assert (2.0 * matrix.truncate() @ np.ones(4, "f4")).dtype == held


ONES = np.ones((1, 2, 2))
SQUARE = KroneckerSum([ONES, ONES])
CUBE = KroneckerSum([ONES, ONES, ONES])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KroneckerSum([ONES]), "at least 2"),
        (lambda: KroneckerSum([np.eye(2), np.eye(2)]), "rank, rows, columns"),
        (lambda: KroneckerSum([ONES, np.ones((2, 2, 2))]), "one rank"),
        (lambda: KroneckerSum([ONES, ONES * np.nan]), "factor 1 holds NaN"),
        (lambda: KroneckerSum([ONES, ONES * 1j]), "real numbers"),
        (lambda: SQUARE @ np.ones((2, 2)), "4 entries"),
        (lambda: SQUARE @ CUBE, "columns to match"),
        (lambda: SQUARE + CUBE, "same shapes"),
        (lambda: SQUARE.inverse(), "singular"),
        (lambda: (SQUARE + SQUARE).inverse(), "only rank 1"),
        (lambda: SQUARE.truncate(-1), "rank must"),
        (lambda: SQUARE.truncate(tolerance=np.nan), "tolerance"),
        (lambda: CUBE.truncate(1), "3 factors"),
        (lambda: CUBE.singular_values(split=3), "from 1 to 2"),
        (lambda: KroneckerSum.nearest(np.eye(4), block_shape=(3, 2)), "does not tile"),
        (lambda: KroneckerSum.reshuffle(np.eye(4), block_shape=2), "two positive"),
        (lambda: KroneckerSum.unshuffle(np.eye(4), shape=(4, 4), block_shape=(1, 2)), "not the reshuffle"),
        (lambda: KroneckerSum.from_network(np.eye(3), local=ONES, coupling=ONES, class_sizes=[2]), "add up"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
