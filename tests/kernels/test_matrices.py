"""The twins here are NumPy's own linear algebra."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from reference.kernel_cases import DOUBLE, SCALES, as_received, assert_close, gaussian, quick
from rxpipe.blocks.kernels.matrices import Stack

EIGEN = 1e-11  # sweeps stop at off-diagonal entries of 1e-12 of the norm

counts, sides = st.integers(1, 19), st.integers(1, 9)


def matrices(*shape, seed=1):
    return gaussian(np.random.default_rng(seed), *shape, dtype=np.complex128)


def positive(count, side):
    roots = matrices(count, side, 2 * side)
    return roots @ roots.conj().mT


def by_matrix(values, count):
    return values.swapaxes(1, 2).reshape(-1, values.shape[1])[:count]


def check_eigh(a, guess=None):
    values, vectors = Stack.of(a).eigh(guess)
    assert_close(np.sort(by_matrix(values, len(a))), np.linalg.eigvalsh(a), EIGEN)
    assert_close((vectors.times_diagonal(values) @ vectors.H).array(), a, EIGEN)
    assert_close((vectors.H @ vectors).array(), np.broadcast_to(np.eye(a.shape[1]), a.shape), DOUBLE)
    return vectors


@quick
@given(counts, sides, sides, sides)
def test_products_with_and_without_adjoints(count, rows, inner, columns):
    a, b = matrices(count, rows, inner), matrices(count, inner, columns, seed=2)
    for left in (Stack.of(a), Stack.of(a.conj().mT).H):
        for right in (Stack.of(b), Stack.of(b.conj().mT).H):
            assert_close((left @ right).array(), a @ b, DOUBLE)


def test_sums_multiples_and_slices():
    a, b = matrices(9, 3, 5), matrices(9, 5, 3, seed=2)
    x, y = Stack.of(as_received(a)), Stack.of(b).H
    np.testing.assert_array_equal((x + y * 2.0).array(), a + 2 * b.conj().mT)
    np.testing.assert_array_equal((x - y).array(), a - b.conj().mT)
    x[1:, :2] = y[:2, 3:]
    a[:, 1:, :2] = b.conj().mT[:, :2, 3:]
    np.testing.assert_array_equal(x.array(), a)


@quick
@given(counts, sides)
@example(3, 64)
def test_whitener_is_the_inverse_cholesky_factor(count, side):
    a = positive(count, side)
    assert_close(Stack.of(a).whitener().array(), np.linalg.inv(np.linalg.cholesky(a)), DOUBLE)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_whitener_of_a_singular_matrix_is_finite(value):
    assert np.isfinite(Stack.of(np.full((1, 3, 3), value)).whitener().array()).all()


@quick
@given(counts, sides)
@example(3, 32)
def test_eigh_from_cold_and_from_a_guess(count, side):
    a = positive(count, side) - 4 * side * np.eye(side)
    check_eigh(a + 0.01 * positive(count, side) @ a @ positive(count, side), check_eigh(a))


@pytest.mark.parametrize("a", [np.zeros((4, 4)), np.eye(4), np.ones((4, 4))], ids=["zero", "identity", "rank one"])
def test_eigh_with_repeated_eigenvalues(a):
    check_eigh(a[None])


@pytest.mark.parametrize("scale", SCALES)
def test_any_scale(scale):
    a = positive(3, 5)
    check_eigh(a * scale**2)
    assert_close(Stack.of(a * scale**2).whitener().array() * scale, Stack.of(a).whitener().array(), DOUBLE)


@pytest.mark.parametrize("neighbour", [0.0, 1e9, np.nan, np.inf])
def test_a_matrix_does_not_depend_on_the_others_in_the_stack(neighbour):
    def results(a):
        stack = Stack.of(a)
        values, vectors = stack.eigh()
        return [by_matrix(values, len(a)), vectors.array(), stack.whitener().array(), (stack @ stack).array()]

    a = positive(11, 6)
    a[1, 2, 2] = neighbour
    together = results(a)
    for i in (0, 2, 7, 10):
        np.testing.assert_equal(results(a[i : i + 1]), [result[i : i + 1] for result in together])


def test_refuses_what_does_not_fit():
    wide = Stack.of(matrices(2, 2, 3))
    with pytest.raises(ValueError, match="cannot multiply"):
        wide @ wide
    with pytest.raises(ValueError, match="square"):
        wide.whitener()
    with pytest.raises(ValueError, match="adjoint"):
        wide.H[:, :] = wide.H
