"""Equal groups of neighbouring columns or rows: a user's streams, or a site's antennas."""

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels
from keras_dufp.algebra.layout import Layout, suiting
from keras_dufp.algebra.matrix import Matrix


def widened(x: Matrix, columns: int) -> Matrix:
    """Each column repeated, up to this many. A single column is left to broadcast."""
    if x.columns in (1, columns):
        return x
    places = np.arange(columns, dtype=np.int32) // (columns // x.columns)
    return x.holding(tf.gather(x.data, places, axis=kernels.COLUMNS))


def group_sums(x: Matrix, groups: int) -> Matrix:
    """The sums of each group of columns of a real matrix."""
    if x.columns == groups:
        return x
    grouped = x.holding(kernels.reshaped(x.data, x.rows * groups, x.columns // groups))
    return x.holding(kernels.reshaped(grouped.row_sums.data, x.rows, groups))


def group_maxima(row: Matrix, groups: int) -> Matrix:
    grouped = kernels.reshaped(row.data, 1, groups, row.columns // groups)
    return row if row.columns == groups else row.holding(tf.reduce_max(grouped, 3))


def block_sums(x: Matrix, groups: int) -> Matrix:
    """`[groups, groups]`, from a real square matrix."""
    return x if x.columns == groups else group_sums(group_sums(x, groups).T, groups).T


def _batch_of(data: tf.Tensor, rows: int, columns: int, is_complex: bool) -> Matrix:
    data = tf.reshape(data, [-1, rows * (1 + is_complex), columns, 1])
    return Matrix(data, Layout.FIRST, is_complex)


def _split(x: Matrix, *sides: int) -> tf.Tensor:
    return tf.reshape(x.laid_out(Layout.FIRST).data, [-1, *sides])


def _suited(x: Matrix) -> Matrix:
    return x.laid_out(suiting(None, x.rows, x.columns))


def bands(x: Matrix, count: int) -> Matrix:
    """The `count` bands of rows of each matrix, as a batch that is so many times as long."""
    rows = x.rows // count
    data = tf.transpose(_split(x, 1 + x.is_complex, count, rows * x.columns), [0, 2, 1, 3])
    return _suited(_batch_of(data, rows, x.columns, x.is_complex))


def diagonal_bands(x: Matrix, count: int) -> Matrix:
    """`bands` of a square matrix, each cut to its block on the diagonal."""
    size = x.rows // count
    own = np.arange(x.rows).reshape(count, 1, 1, size)
    parts = np.arange(1 + x.is_complex).reshape(-1, 1, 1) * x.rows**2
    places = (parts + own.swapaxes(2, 3) * x.rows + own).ravel().astype(np.int32)
    data = tf.gather(_split(x, (1 + x.is_complex) * x.rows**2), places, axis=1)
    return _suited(_batch_of(data, size, size, x.is_complex))


def joined_bands(x: Matrix, count: int) -> Matrix:
    """The inverse of `bands`."""
    data = tf.transpose(_split(x, count, 1 + x.is_complex, x.rows * x.columns), [0, 2, 1, 3])
    return _batch_of(data, count * x.rows, x.columns, x.is_complex)


def copies(x: Matrix, count: int) -> Matrix:
    """Each matrix `count` times, as a longer batch."""
    data = tf.tile(_split(x, 1, x.data.shape[1] * x.columns), [1, count, 1])
    return _suited(_batch_of(data, x.rows, x.columns, x.is_complex))


def summed_copies(x: Matrix, count: int) -> Matrix:
    data = tf.reduce_sum(_split(x.settle(), count, x.data.shape[1] * x.columns), 1)
    return _batch_of(data, x.rows, x.columns, x.is_complex)
