import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from numpy.testing import assert_allclose

from keras_dufp.algebra import Blocks, Diagonal, pack
from keras_dufp.algebra.eigen import eigenvectors
from keras_dufp.algebra.inverse import dominant_inverse
from reference import adjoint, channels


def numpy_blocks(x, size):
    return x * np.kron(np.eye(x.shape[-1] // size), np.ones((size, size)))


@pytest.mark.parametrize(("users", "size"), [(3, 2), (2, 4)])
def test_solves_roots_and_determinants(users, size):
    a, b = channels(2, 5, users * size, users * size)
    gram, other = numpy_blocks(a @ adjoint(a), size), numpy_blocks(b, size)
    x, y = (Blocks.of(pack(tf.constant(m)), size) for m in (a @ adjoint(a), b))
    assert_allclose(x.solve(y).dense.unpack([5]), np.linalg.solve(gram, other), atol=1e-9)
    assert_allclose(x.root.dense.unpack([5]), np.linalg.cholesky(gram), atol=1e-9)
    total = np.linalg.slogdet(np.eye(users * size) + gram)[1] / np.log(2)
    assert_allclose(x.log2_det_1p.unpack([5]).numpy().sum((1, 2)), total)


def test_a_real_diagonal_scales_the_rows_of_blocks():
    x, row = channels(5, 6, 6), np.random.default_rng(0).random((5, 1, 6))
    product = Diagonal(pack(tf.constant(row))) @ Blocks.of(pack(tf.constant(x)), 2)
    assert_allclose(product.dense.unpack([5]), adjoint(row) * numpy_blocks(x, 2))


@pytest.mark.parametrize("size", [2, 3, 4])
def test_eigenvectors_come_sorted_even_for_equal_or_zero_eigenvalues(size):
    a = channels(3, size, size)
    gram = [*(a @ adjoint(a)), np.eye(size), np.zeros((size, size)), np.diag(np.arange(size))]
    gram = np.array([*gram, np.outer(a[0, 0], a[0, 0].conj())])
    U = eigenvectors(Blocks.of(pack(tf.constant(gram)), size)).dense.unpack([-1]).numpy()
    values = [np.diag(scipy.linalg.eigvalsh(x)[::-1]) for x in gram]
    assert_allclose(adjoint(U) @ gram @ U, values, atol=1e-8)
    assert_allclose(adjoint(U) @ U, np.broadcast_to(np.eye(size), U.shape), atol=1e-9)


def test_the_inverse_of_a_dominant_matrix():
    x = 6 * np.eye(5) - np.random.default_rng(0).random((3, 5, 5))
    assert_allclose(dominant_inverse(pack(tf.constant(x))).unpack([3]), np.linalg.inv(x))
