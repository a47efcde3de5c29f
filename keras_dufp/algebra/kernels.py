"""Sums and products of the real tensors behind a `Matrix`, in the forms that XLA runs fastest.

Tensors are `[outer, rows, columns, inner]`. `lanes` says that the batch lies on `inner`.
"""

from collections.abc import Callable, Iterable
from functools import cache, reduce

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.layout import LANES
from keras_dufp.algebra.tracing import custom_gradient, runtime_rounds, stored, under_xla

ROWS, COLUMNS = 1, 2

# These limits were measured under XLA on a CPU. Past them, `matmul` and `reduce_sum` are faster.
_MOST_UNROLLED_TERMS = 16
_MOST_SUMMED_TERMS = 32
_MOST_SUMMED_COLUMNS = 8
_MOST_FOLDS = 8
_VECTOR_WIDTH = 8
_FIRST_GPU_WITH_TF32 = (8, 0)


def reshaped(x: tf.Tensor, *sides: int) -> tf.Tensor:
    """`x` with other sides between its batch axes."""
    inner = x.shape[-1] or tf.shape(x)[-1]
    return tf.reshape(x, [x.shape[0] or tf.shape(x)[0], *sides, inner])


def stack(slices: list[tf.Tensor], axis: int) -> tf.Tensor:
    """Concatenate slices of size 1. XLA runs a kernel for each, so short ones are selected."""
    if not under_xla() or (slices[0].shape[-1] or 0) >= LANES:
        return stored(tf.concat(slices, axis))
    positions = np.arange(len(slices)).reshape(-1, *[1] * (3 - axis))

    @custom_gradient
    def select(*slices: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        stacked, position = slices[0], tf.constant(positions)
        for index, each in enumerate(slices[1:], 1):
            stacked = tf.where(tf.equal(position, index), each, stacked)
        return stored(stacked), lambda upstream: tf.split(upstream, len(slices), axis)

    return select(*slices)


def summed(x: tf.Tensor, factor: tf.Tensor | None, axis: int, lanes: bool) -> tf.Tensor:
    """The sum of `x` or `x * factor`. XLA vectorises and fuses added slices, unlike a reduction."""
    terms = x.shape[axis]
    if terms == 1 or (lanes and x.shape[COLUMNS] > _MOST_SUMMED_COLUMNS):
        return reduced(x, factor, axis)
    # A reduction across the short rows of a large batch is slower still than scalar slices.
    suits_slices = lanes or x.shape[0] != 1 or (axis == ROWS and x.shape[COLUMNS] >= _VECTOR_WIDTH)
    count = terms
    if terms > _MOST_SUMMED_TERMS:
        is_foldable = axis == ROWS and not lanes
        count = max(n for n in range(1, _MOST_FOLDS + 1) if terms % n == 0) if is_foldable else 1
    if not (under_xla() and suits_slices and count > 1):
        return tf.reduce_sum(x if factor is None else x * factor, axis, keepdims=True)

    # Autodiff would join the slices again one by one.
    @custom_gradient
    def add_slices(*factors: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            if count < terms:
                upstream = tf.concat([upstream] * count, axis)
            if len(factors) == 1:
                return [upstream + tf.zeros_like(factors[0])]
            return [_sum_to(upstream * b, a) for a, b in (factors, factors[::-1])]

        slices = zip(*(tf.split(f, count, axis) for f in factors), strict=True)
        return reduce(tf.add, (reduce(tf.multiply, term) for term in slices)), gradient

    total = add_slices(x) if factor is None else add_slices(x, factor)
    return total if count == terms else summed(stored(total), None, axis, lanes)


def reduced(x: tf.Tensor, factor: tf.Tensor | None, axis: int) -> tf.Tensor:
    """For sums whose slices would cost more to compile than they save."""
    x = x if factor is None else x * factor
    return x if x.shape[axis] == 1 else tf.reduce_sum(stored(x), axis, keepdims=True)


def _sum_to(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x, [axis for axis in range(4) if like.shape[axis] == 1], keepdims=True)


def times_i(x: tf.Tensor) -> tf.Tensor:
    if not under_xla():
        real, imag = tf.split(x, 2, ROWS)
        return tf.concat([-imag, real], ROWS)
    rows, columns = x.shape[ROWS:3]
    halves = tf.reverse(reshaped(x, 2, rows // 2, columns), [ROWS])
    return reshaped(halves * tf.constant([-1, 1], x.dtype, [2, 1, 1, 1]), rows, columns)


def operator(x: tf.Tensor) -> tf.Tensor:
    """The real matrix that multiplies packed matrices as `x` does."""
    if not under_xla():
        return tf.concat([x, times_i(x)], COLUMNS)
    # XLA vectorises a selection, but not a concatenation.
    rows, columns = x.shape[ROWS:3]
    halves = reshaped(x, 2, rows // 2, 1, columns)
    turned = tf.reverse(halves, [ROWS]) * tf.constant([-1, 1], x.dtype, [2, 1, 1, 1, 1])
    blocks = tf.where(tf.constant([True, False], shape=[2, 1, 1]), halves, turned)
    return reshaped(stored(blocks), rows, 2 * columns)


def rounds_products() -> bool:
    """Whether `matmul` may round float32 factors to the 10 bits of TF32."""
    if (rounds := runtime_rounds()) is not None:
        return rounds
    return _has_recent_gpu() and tf.config.experimental.tensor_float_32_execution_enabled()


@cache
def _has_recent_gpu() -> bool:
    gpus = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    return any(x.get("compute_capability", (0, 0)) >= _FIRST_GPU_WITH_TF32 for x in gpus)


def exact_matmul(a: tf.Tensor, b: tf.Tensor, *transposes: bool) -> tf.Tensor:
    """TF32 is too coarse for nulls, and has no switch but a global one. It spares float64."""
    if a.dtype != tf.float32 or not rounds_products():
        return tf.matmul(a, b, *transposes)
    return tf.cast(tf.matmul(tf.cast(a, tf.float64), tf.cast(b, tf.float64), *transposes), a.dtype)


def real_matmul(
    a: tf.Tensor, b: tf.Tensor, lanes: bool, transpose_a: bool = False, transpose_b: bool = False
) -> tf.Tensor:
    """`a @ b` for real matrices that have the same batch. Pass operands that are `stored`."""
    flags = transpose_a, transpose_b
    if not lanes:
        return tf.expand_dims(exact_matmul(tf.squeeze(a, 3), tf.squeeze(b, 3), *flags), 3)
    if a.shape[ROWS if transpose_a else COLUMNS] > _MOST_UNROLLED_TERMS or not under_xla():
        a, b = (tf.transpose(x, [0, 3, 1, 2]) for x in (a, b))
        return tf.transpose(exact_matmul(a, b, *flags), [0, 2, 3, 1])

    # Autodiff would give one reduction for each term in place of two products.
    @custom_gradient
    def product(a: tf.Tensor, b: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
            up = stored(tf.convert_to_tensor(upstream))
            by_a = (b, up, transpose_b, True) if transpose_a else (up, b, False, not transpose_b)
            by_b = (up, a, True, transpose_a) if transpose_b else (a, up, not transpose_a, False)
            return tuple(real_matmul(x, y, lanes, *rest) for x, y, *rest in (by_a, by_b))

        return unrolled_product(a, b, *flags), gradient

    return product(a, b)


def unrolled_product(a: tf.Tensor, b: tf.Tensor, transpose_a: bool, transpose_b: bool) -> tf.Tensor:
    """`a @ b` as a sum of outer products, which XLA fuses into one loop."""

    def slices(x: tf.Tensor, axis: int, transposed: bool) -> Iterable[tf.Tensor]:
        if not transposed:
            return tf.split(x, x.shape[axis], axis)
        other = ROWS + COLUMNS - axis
        return (tf.expand_dims(vector, axis) for vector in tf.unstack(x, axis=other))

    columns, rows = slices(a, COLUMNS, transpose_a), slices(b, ROWS, transpose_b)
    return reduce(tf.add, map(tf.multiply, columns, rows))
