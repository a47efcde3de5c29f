"""The inverse of a Gram matrix plus a positive diagonal."""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.loops import repeat
from keras_dufp.ops.tracing import custom_gradient, stored


@custom_gradient
def loaded_inverse(gram: tf.Tensor, load: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """`(gram + diag(load))^-1`, for a positive semidefinite `gram` and a positive `load`.

    Symmetric Gauss-Jordan sweeps need no pivoting here and only elementwise operations, so they
    vectorise across a batch of small matrices, and every export format can run them.
    """
    size, dtype = gram.shape[packed.COLUMNS], gram.dtype
    identity = packed.complex_eye(size, dtype)

    def sweep(index: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        def column_of(x: tf.Tensor) -> tf.Tensor:
            return tf.gather(x, [index], axis=packed.COLUMNS)

        unit, column = column_of(identity), column_of(matrix)
        # No pivot is under its load in exact arithmetic, so this only undoes rounding.
        pivot = tf.maximum(tf.gather(column, [index], axis=packed.ROWS), column_of(load))
        elsewhere = 1 - packed.parts(unit)[0]
        other_rows = tf.concat([elsewhere, elsewhere], packed.ROWS)
        column = stored(column * other_rows - unit)
        real, imag = (packed.transpose(part) for part in packed.parts(stored(column / pivot)))
        kept = matrix * stored(other_rows * packed.transpose(elsewhere))
        return kept - column * real + stored(packed.times_i(column)) * imag

    inverse = stored(-repeat(size, sweep, tf.stop_gradient(gram + identity * load)))

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        by_gram = -stored(packed.matmul(inverse, stored(packed.matmul(stored(upstream), inverse))))
        return by_gram, packed.sum_rows(by_gram, identity)

    return inverse, gradient
