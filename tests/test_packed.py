import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import reference
from keras_dufp.ops import packed
from keras_dufp.ops.inverse import loaded_inverse


@pytest.mark.parametrize("batch_last", [True, False])
def test_products_and_their_gradients_under_xla_match_complex_matmul(batch_last):
    a, b, probe = (tf.constant(reference.channels(5, 3, 2, seed=s)) for s in range(3))

    def ours(a, b):
        a, b = packed.pack(a, batch_last), packed.pack(b, batch_last)
        x = packed.matmul(a, packed.adjoint_matmul(a, b))
        return packed.unpack(x * packed.column_power(b) / packed.total_power(a), [-1])

    def plain(a, b):
        x = a @ tf.linalg.adjoint(a) @ b
        columns = tf.reduce_sum(b * tf.math.conj(b), 1, keepdims=True)
        return x * columns / tf.reduce_sum(a * tf.math.conj(a), [1, 2], keepdims=True)

    def with_gradients(function):
        with tf.GradientTape() as tape:
            tape.watch([a, b])
            value = function(a, b)
            scalar = tf.math.real(value * probe)
        return [value, *tape.gradient(scalar, [a, b])]

    compiled = tf.function(lambda: with_gradients(ours), jit_compile=True, autograph=False)
    for actual, expected in zip(compiled(), with_gradients(plain), strict=True):
        assert_allclose(actual, expected, rtol=1e-10)


@pytest.mark.parametrize("antennas", [2, 6])
def test_loaded_inverse_matches_numpy_even_for_a_singular_gram_matrix(antennas):
    H = reference.channels(3, antennas, 4)
    gram, load = reference.adjoint(H) @ H, np.random.default_rng(0).uniform(0.01, 1, (3, 1, 4))
    inverse = loaded_inverse(*(packed.pack(tf.constant(x), True) for x in (gram, load)))
    assert_allclose(
        packed.unpack(inverse, [-1]), np.linalg.inv(gram + np.eye(4) * load), atol=1e-10
    )
