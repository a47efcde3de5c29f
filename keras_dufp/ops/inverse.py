"""The inverse of a Gram matrix plus a positive diagonal."""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.loops import repeat
from keras_dufp.ops.tracing import custom_gradient, stored


@custom_gradient
def loaded_inverse(gram: tf.Tensor, load: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """`(gram + diag(load))^-1`, for a positive semidefinite `gram` and a positive `load`.

    Both have the whole batch last. Symmetric Gauss-Jordan sweeps need no pivoting here and only
    elementwise operations, so they vectorise across the batch, and every export format runs them.
    """
    size, dtype = gram.shape[packed.COLUMNS], gram.dtype
    identity = packed.complex_eye(size, dtype)
    unit_of = tf.reshape(identity, [2, size, size, 1])
    elsewhere_of = 1 - packed.eye(size, dtype)
    quarter_turn = tf.constant([-1, 1], dtype, [2, 1, 1, 1])

    # Here the real and the imaginary part lie on the outer axis.
    def sweep(index: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        unit, elsewhere, column, least = (
            tf.gather(x, [index], axis=packed.COLUMNS)
            for x in (unit_of, elsewhere_of, matrix, load)
        )
        # No pivot is under its load in exact arithmetic, so this only undoes rounding.
        pivot = tf.maximum(tf.gather(column[:1], [index], axis=packed.ROWS), least)
        column = stored(column * elsewhere - unit)
        real, imag = tf.split(packed.transpose(column), 2)
        turned = tf.reverse(column, [0]) * quarter_turn
        kept = matrix * (elsewhere * packed.transpose(elsewhere))
        return kept + (turned * imag - column * real) * (1 / pivot)

    loaded = tf.reshape(tf.stop_gradient(gram + identity * load), [2, size, size, -1])
    inverse = tf.reshape(-repeat(size, sweep, loaded), [1, 2 * size, size, -1])

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        by_gram = -stored(packed.matmul(inverse, stored(packed.matmul(stored(upstream), inverse))))
        return by_gram, packed.sum_rows(by_gram, identity)

    return inverse, gradient
