"""Functions of each entry of a real matrix, and small networks on its columns."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels, polynomials
from keras_dufp.algebra.kernels import COLUMNS, ROWS
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix, constant
from keras_dufp.algebra.tracing import custom_gradient, without_gradients

# A power this far under the noise counts as nothing. Its inverse root cubed, which gradients
# contain, still fits in the type.
_NEGLIGIBLE = {tf.float32: 1e-24, tf.float64: 1e-180}


def _lifted(function: Callable[[tf.Tensor], tf.Tensor]) -> Callable[[Matrix], Matrix]:
    return lambda x: x.holding(function(x.data))


exp, log, tanh = map(_lifted, (tf.exp, tf.math.log, tf.tanh))
sqrt, rsqrt = map(_lifted, (tf.sqrt, tf.math.rsqrt))
zeros_like = _lifted(tf.zeros_like)


def maximum(x: Matrix, other: Matrix | float) -> Matrix:
    return x.combine(tf.maximum, other)


def minimum(x: Matrix, other: Matrix | float) -> Matrix:
    return x.combine(tf.minimum, other)


def clip(x: Matrix, low: float, high: float) -> Matrix:
    return minimum(maximum(x, low), high)


def over(x: Matrix, bound: float | None = None) -> Matrix:
    """1 where `x` is over `bound`, or by default is not negligible, and 0 elsewhere."""
    bound = _NEGLIGIBLE[x.dtype] if bound is None else bound
    return x.holding(tf.cast(x.data > bound, x.dtype))


def finite(x: Matrix) -> Matrix:
    """0 in place of NaN and infinity."""
    return x.holding(tf.where(tf.abs(x.data) <= x.dtype.max, x.data, tf.zeros_like(x.data)))


def inverse_root(power: Matrix) -> Matrix:
    """`power ** -0.5`, and 0 with a finite gradient where there is no power."""
    return over(power) * rsqrt(maximum(power, _NEGLIGIBLE[power.dtype]))


def root(power: Matrix) -> Matrix:
    """`power ** 0.5`, with a finite gradient at 0."""
    return power * inverse_root(power)


def softplus(x: Matrix) -> Matrix:
    # LiteRT's own overflows for large arguments.
    return maximum(x, 0) + log(1 + exp(minimum(-x, x)))


def log2_1p(x: Matrix) -> Matrix:
    """`log2(1 + x)`, with a small relative error even near 0."""
    data = x.settle().data
    if x.layout is Layout.SAMPLED and without_gradients():
        return x.holding(polynomials.log2_1p(data))
    # The second term restores what the sum rounded away. XLA's own takes twice as long.
    total = 1 + data
    nats = tf.math.log(total) + tf.stop_gradient((data - (total - 1)) / total)
    return x.holding(nats / math.log(2))


def column_max(x: Matrix) -> Matrix:
    return x.holding(tf.reduce_max(x.data, ROWS, keepdims=True))


def row_max(x: Matrix) -> Matrix:
    return x if x.columns == 1 else x.holding(tf.reduce_max(x.data, COLUMNS, keepdims=True))


def first_greatest(row: Matrix) -> Matrix:
    """1 at the first of the greatest entries of a row, and 0 elsewhere."""
    row = row.settle()
    ranks = constant(np.arange(row.columns, 0, -1.0)[None], row.dtype)
    tied = ((1 - over(row_max(row) - row, 0)) * ranks).settle()
    return 1 - over(row_max(tied) - tied, 0)


def ranks(row: Matrix) -> Matrix:
    """How many entries of a row come before each, from the greatest down. Ties go by position."""
    gaps = row.settle().T - row
    earlier = constant(np.triu(np.ones((row.columns,) * 2), 1), row.dtype)
    return ((1 - over(-gaps, 0)) * earlier + over(gaps, 0) * earlier.T).column_sums


def bounded_gradient(x: Matrix, bound: float) -> Matrix:
    """`x`, with the gradient through it clipped."""

    @custom_gradient
    def identity(data: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return data, lambda upstream: tf.clip_by_value(upstream, -bound, bound)

    return x.holding(identity(x.data))


def stack(rows: Sequence[Matrix]) -> Matrix:
    data = kernels.stack([row.like(rows[0]).data for row in rows], ROWS)
    return rows[0].holding(data, settled=True)


def unstack(x: Matrix) -> list[Matrix]:
    return [x.holding(row) for row in tf.split(x.data, x.rows, ROWS)]


def affine(kernel: tf.Tensor, blocks: Sequence[Matrix]) -> Matrix:
    """`kernel @ [*blocks, 1]`, the blocks one above the other: a dense layer on each column."""
    first = blocks[0]
    x = tf.concat([block.settle().like(first).data for block in blocks], ROWS)
    outputs, inputs = kernel.shape[0], x.shape[ROWS]
    matrix, bias = tf.split(kernel, [inputs, 1], 1)
    if not first.lanes:
        columns = tf.reshape(tf.transpose(x[..., 0], [0, 2, 1]), [-1, inputs])
        y = tf.matmul(columns, matrix, transpose_b=True) + bias[:, 0]
        y = tf.transpose(tf.reshape(y, [-1, first.columns, outputs]), [0, 2, 1])
        return first.holding(y[..., None])
    y = tf.matmul(matrix, tf.reshape(x, [inputs, -1])) + bias
    return first.holding(tf.reshape(y, [1, outputs, first.columns, -1]))


def banded_product(x: Matrix, factors: Sequence[Matrix]) -> Matrix:
    """Equal bands of the rows of `x`, each times its own square factor."""
    data, count = x.settle().data, len(factors)
    if not x.lanes:
        bands = zip(tf.split(data, count, ROWS), factors, strict=True)
        return x.holding(tf.concat([(x.holding(band) @ f.like(x)).data for band, f in bands], ROWS))
    bands = tf.reshape(data, [count, x.rows // count, x.columns, -1])
    joined = kernels.stack([factor.like(x).data for factor in factors], 0)
    product = x.holding(kernels.real_matmul(bands, joined, lanes=True)).settle()
    return x.holding(tf.reshape(product.data, tf.shape(data)), settled=True)
