"""Batches of complex matrices held as real tensors, laid out for speed.

A packed matrix is `[outer, 2 * rows, columns, inner]`, with the real parts above the imaginary
ones. The batch lies on `inner` for small matrices, so that vector instructions run across
channels, and on `outer` for large ones, which suit `matmul`. The other of the two has size 1,
except in `ops.tiles`.
A value per user is `[outer, 1, K, inner]`, and so broadcasts over the columns of H and V.

Real arithmetic is also what lets the models export to ONNX and LiteRT.
"""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
import tensorflow as tf

from keras_dufp.ops import tiles
from keras_dufp.ops.tracing import custom_gradient, stored, under_xla

ROWS, COLUMNS = 1, 2

# These limits were measured under XLA on a CPU. Past them, `matmul` is faster.
_MOST_BATCH_LAST_ENTRIES = 36
_MOST_UNROLLED_TERMS = 16
_MOST_SUMMED_TERMS = 32
_MOST_SUMMED_COLUMNS = 8
_VECTOR_WIDTH = 8


def prefers_batch_last(antennas: int, users: int) -> bool:
    """Choose the layout for a problem size."""
    return antennas * users <= _MOST_BATCH_LAST_ENTRIES


def is_batch_last(x: tf.Tensor) -> bool:
    """A lone matrix has both layouts, and gains from the unrolled products of this one."""
    return x.shape[-1] != 1 or x.shape[0] == 1


def swap_batch(x: tf.Tensor) -> tf.Tensor:
    """Move the batch to the other end."""
    return tf.transpose(x, [3, 1, 2, 0])


def with_layout(x: tf.Tensor, batch_last: bool) -> tf.Tensor:
    return x if is_batch_last(x) == batch_last else swap_batch(x)


def laid_out_like(x: tf.Tensor, model: tf.Tensor) -> tf.Tensor:
    """`x` in the layout of `model`, which is not tiled and has the same batch."""
    batch_last = is_batch_last(model)
    if not tiles.is_tiled(x):
        return with_layout(x, batch_last)
    axis = 3 if batch_last else 0
    return tiles.untile(x, model.shape[axis] or tf.shape(model)[axis], batch_last)


def pack(x: tf.Tensor, batch_last: bool) -> tf.Tensor:
    """Pack `[..., rows, columns]`, flattening the leading axes. Real input is only laid out."""
    if x.dtype.is_complex:
        x = tf.concat([tf.math.real(x), tf.math.imag(x)], -2)
    return with_layout(tf.reshape(x, [-1, *x.shape[-2:], 1]), batch_last)


def unpack_real(x: tf.Tensor, batch_shape: tf.Tensor | list[int]) -> tf.Tensor:
    """Restore the leading axes of a packed real matrix."""
    # A batch of exactly one tile is also one with the batch last, whose shape may be given as -1.
    if tiles.is_tiled(x) and tf.is_tensor(batch_shape):
        x = tiles.untile(x, tf.reduce_prod(batch_shape))
    return tf.reshape(with_layout(x, False), tf.concat([batch_shape, x.shape[1:3]], 0))


def unpack(x: tf.Tensor, batch_shape: tf.Tensor | list[int]) -> tf.Tensor:
    """Invert `pack` for a complex matrix."""
    return tf.complex(*tf.split(unpack_real(x, batch_shape), 2, -2))


def parts(x: tf.Tensor) -> list[tf.Tensor]:
    """Real and imaginary parts."""
    return tf.split(x, 2, ROWS)


def times_i(x: tf.Tensor) -> tf.Tensor:
    real, imag = parts(x)
    return tf.concat([-imag, real], ROWS)


def abs2(x: tf.Tensor) -> tf.Tensor:
    """Squared magnitude of each entry, as a real matrix."""
    real, imag = parts(x)
    return real * real + imag * imag


def transpose(x: tf.Tensor) -> tf.Tensor:
    """Transpose a real matrix."""
    return tf.transpose(x, [0, 2, 1, 3])


def stack(slices: list[tf.Tensor], axis: int) -> tf.Tensor:
    """Concatenate slices of size 1. XLA compiles a kernel for each, unless they are selected."""
    if not under_xla():
        return tf.concat(slices, axis)
    positions = np.arange(len(slices)).reshape(-1, *[1] * (3 - axis))

    @custom_gradient
    def select(*slices: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        stacked, position = slices[0], tf.constant(positions)
        for index, each in enumerate(slices[1:], 1):
            stacked = tf.where(tf.equal(position, index), each, stacked)
        return stored(stacked), lambda upstream: tf.split(upstream, len(slices), axis)

    return select(*slices)


def sum_rows(x: tf.Tensor, factor: tf.Tensor | None = None) -> tf.Tensor:
    """The sum of `x`, or of `x * factor`, down each column."""
    return stored(fused_sum(x, factor, ROWS))


def sum_columns(x: tf.Tensor, factor: tf.Tensor | None = None) -> tf.Tensor:
    """The sum of `x`, or of `x * factor`, along each row."""
    if x.shape[ROWS] == 1:
        return _reduced_sum(x, factor, COLUMNS)
    return stored(fused_sum(x, factor, COLUMNS))


def fused_sum(x: tf.Tensor, factor: tf.Tensor | None, axis: int) -> tf.Tensor:
    """A short sum as additions of slices, which XLA vectorises and fuses, unlike a reduction."""
    terms = x.shape[axis]
    if is_batch_last(x) and x.shape[COLUMNS] > _MOST_SUMMED_COLUMNS:
        return _reduced_sum(x, factor, axis)
    vectorises = is_batch_last(x) or (axis == ROWS and x.shape[COLUMNS] >= _VECTOR_WIDTH)
    if not (under_xla() and vectorises and terms <= _MOST_SUMMED_TERMS):
        return tf.reduce_sum(x if factor is None else x * factor, axis, keepdims=True)

    # Autodiff would join the slices again one by one.
    @custom_gradient
    def add_slices(*factors: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            if len(factors) == 1:
                return [upstream + tf.zeros_like(factors[0])]
            return [_sum_to(upstream * b, a) for a, b in (factors, factors[::-1])]

        slices = zip(*(tf.split(f, terms, axis) for f in factors), strict=True)
        return reduce(tf.add, (reduce(tf.multiply, term) for term in slices)), gradient

    return add_slices(x) if factor is None else add_slices(x, factor)


def _reduced_sum(x: tf.Tensor, factor: tf.Tensor | None, axis: int) -> tf.Tensor:
    """For sums whose slices would cost more to compile than they save."""
    return tf.reduce_sum(stored(x if factor is None else x * factor), axis, keepdims=True)


def _sum_to(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x, [axis for axis in range(4) if like.shape[axis] == 1], keepdims=True)


def column_power(x: tf.Tensor) -> tf.Tensor:
    return sum_rows(x, x)


def total_power(x: tf.Tensor, other: tf.Tensor | None = None) -> tf.Tensor:
    """`Re tr(x^H x)`, or `Re tr(x^H other)`."""
    if is_batch_last(x):
        return fused_sum(sum_rows(x, x if other is None else other), None, COLUMNS)
    if other is not None:
        return sum_columns(sum_rows(x, other))
    flat = tf.reshape(x, [-1, x.shape[ROWS] * x.shape[COLUMNS]])
    return tf.reshape(tf.reduce_sum(flat * flat, 1), [-1, 1, 1, 1])


def eye(size: int, dtype: tf.DType) -> tf.Tensor:
    """The real identity, `[1, size, size, 1]`."""
    return tf.constant(np.eye(size)[None, ..., None], dtype)


def complex_eye(size: int, dtype: tf.DType) -> tf.Tensor:
    return tf.constant(np.eye(2 * size, size)[None, ..., None], dtype)


def diagonal(x: tf.Tensor) -> tf.Tensor:
    """The diagonal of a complex square matrix, `[outer, 2, K, inner]`."""
    size = x.shape[COLUMNS]
    return reshaped(x, 2, size * size)[:, :, :: size + 1]


def reshaped(x: tf.Tensor, *sides: int) -> tf.Tensor:
    """`x` with other sides between its batch axes."""
    inner = x.shape[-1] or tf.shape(x)[-1]
    return tf.reshape(x, [x.shape[0] or tf.shape(x)[0], *sides, inner])


def operator(x: tf.Tensor) -> tf.Tensor:
    """The real matrix that multiplies packed matrices as `x` does. Its transpose is `x^H`."""
    if not under_xla():
        return tf.concat([x, times_i(x)], COLUMNS)
    # XLA vectorises a selection, but not a concatenation.
    rows, columns = x.shape[ROWS:3]
    halves = reshaped(x, 2, rows // 2, 1, columns)
    turned = tf.reverse(halves, [ROWS]) * tf.constant([-1, 1], x.dtype, [2, 1, 1, 1, 1])
    blocks = tf.where(tf.constant([True, False], shape=[2, 1, 1]), halves, turned)
    return reshaped(stored(blocks), rows, 2 * columns)


def adjoint_operator(x: tf.Tensor) -> tf.Tensor:
    """The operator of `x^H`. XLA's batched product is twice as slow if it must transpose."""
    real, imag = map(transpose, parts(x))
    return operator(stored(tf.concat([real, -imag], ROWS)))


def matmul(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`a @ b` for complex matrices."""
    return real_matmul(operator(a), b)


def adjoint_matmul(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`a^H @ b` for complex matrices."""
    if is_batch_last(a):
        return real_matmul(operator(a), b, transpose_a=True)
    return real_matmul(adjoint_operator(a), b)


def real_matmul(
    a: tf.Tensor, b: tf.Tensor, transpose_a: bool = False, transpose_b: bool = False
) -> tf.Tensor:
    """`a @ b` for real matrices that have the same batch. Pass operands that are `stored`."""
    flags = transpose_a, transpose_b
    if not is_batch_last(a):
        return tf.expand_dims(tf.matmul(tf.squeeze(a, 3), tf.squeeze(b, 3), *flags), 3)
    if a.shape[ROWS if transpose_a else COLUMNS] > _MOST_UNROLLED_TERMS or not under_xla():
        a, b = (tf.transpose(x, [0, 3, 1, 2]) for x in (a, b))
        return tf.transpose(tf.matmul(a, b, *flags), [0, 2, 3, 1])

    # Autodiff would give one reduction for each term in place of two products.
    @custom_gradient
    def product(a: tf.Tensor, b: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            up = stored(tf.convert_to_tensor(upstream))
            by_a = (b, up, transpose_b, True) if transpose_a else (up, b, False, not transpose_b)
            by_b = (up, a, True, transpose_a) if transpose_b else (a, up, not transpose_a, False)
            return real_matmul(*by_a), real_matmul(*by_b)

        return _unrolled_product(a, b, *flags), gradient

    return product(a, b)


def _unrolled_product(
    a: tf.Tensor, b: tf.Tensor, transpose_a: bool, transpose_b: bool
) -> tf.Tensor:
    """`a @ b` as a sum of outer products, which XLA fuses into one loop."""

    def slices(x: tf.Tensor, axis: int, transposed: bool) -> Iterable[tf.Tensor]:
        if not transposed:
            return tf.split(x, x.shape[axis], axis)
        other = ROWS + COLUMNS - axis
        return (tf.expand_dims(vector, axis) for vector in tf.unstack(x, axis=other))

    columns, rows = slices(a, COLUMNS, transpose_a), slices(b, ROWS, transpose_b)
    return reduce(tf.add, map(tf.multiply, columns, rows))
