"""Random samples that all matrices of a batch share, which saves most of the random numbers."""

import tensorflow as tf

from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix, pack
from keras_dufp.algebra.polynomials import cos_of_turns
from keras_dufp.algebra.tracing import stored, stored_in_order


def uniform(shape: list[int], seed: tf.Tensor) -> tf.Tensor:
    """Float32 samples from 0 to 1. TensorFlow's own are made of other bits under XLA."""
    bits = tf.random.stateless_uniform(shape, seed, None, None, tf.int32, alg="philox")
    return tf.cast(tf.bitwise.bitwise_and(stored_in_order(bits), 2**23 - 1), tf.float32) / 2**23


def complex_normal(shape: tuple[int, int, int], seed: tf.Tensor, dtype: tf.DType) -> Matrix:
    """Samples of CN(0, 1), for `shape` = (rows, columns, samples)."""
    level, turns = tf.unstack(uniform([2, *shape], seed))
    radius = stored(tf.sqrt(-tf.math.log(1 - level)))
    # A sine is a cosine that is a quarter of a turn late.
    parts = radius * cos_of_turns(turns - tf.constant([0, 0.25], shape=[2, 1, 1, 1]))
    return Matrix(tf.cast(tf.reshape(parts, [1, -1, *shape[1:]]), dtype), Layout.SAMPLED, True)


def as_samples(values: tf.Tensor, dtype: tf.DType) -> Matrix:
    """From complex `[samples, rows, columns]`."""
    return Matrix(pack(values, dtype).laid_out(Layout.LAST).data, Layout.SAMPLED, True)


def sampled_rows(values: tf.Tensor, columns: int) -> Matrix:
    """From real `[batch * columns, samples]`."""
    return Matrix(tf.reshape(values, [-1, 1, columns, values.shape[-1]]), Layout.SAMPLED)


def values_of(samples: Matrix) -> tf.Tensor:
    """The inverse of `as_samples`."""
    return Matrix(samples.data, Layout.LAST, True).unpack([-1])
