import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import reference
from keras_dufp.algebra import hermitian


@pytest.mark.parametrize("lanes", [3, 1100], ids=["plain", "compiled"])
def test_packed_matrices_agree_with_numpy(lanes):
    x = reference.channels(2, 4, 6, lanes).astype(complex)
    expected = np.einsum("bsnl,btnl->blst", x, x.conj()) / 6
    added = tf.constant([[1e-3, 1, 2, 30]] * 2, tf.float64)
    A = hermitian.outer(tf.constant(x))
    assert_allclose(np.moveaxis(hermitian.unpacked(A), 3, 1), expected, atol=1e-12)
    assert_allclose(hermitian.diagonal(A), np.einsum("bltt->btl", expected).real)

    expected += np.diag(added[0])
    inverse, log_det = hermitian.inverse(A, added)
    solved = np.linalg.solve(expected, np.moveaxis(x, 3, 1))
    assert_allclose(np.moveaxis(hermitian.times(inverse, tf.constant(x)), 3, 1), solved, atol=1e-9)
    assert_allclose(log_det, np.linalg.slogdet(expected)[1], atol=1e-9)
