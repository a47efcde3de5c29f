"""Order statistics along the last axis, with gradients only through the entries chosen."""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.algebra import folds
from keras_dufp.algebra.tracing import custom_gradient, stored

_ROUNDING = 1e-5


def order_statistic(values: tf.Tensor, rank: int) -> tf.Tensor:
    """The `rank`-th smallest value, counting from 1. Of equal values, one gets the gradient."""

    @custom_gradient
    def select(rows: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        threshold = _threshold(tf.stop_gradient(rows), rank)

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            positions = tf.range(rows.shape[-1], dtype=rows.dtype)
            count = tf.constant(rows.shape[-1], rows.dtype)

            def claim(x: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
                # XLA may compute the values again, with other rounding. Then a near one must do.
                is_near = abs(x - threshold) <= _ROUNDING * abs(threshold)
                return tf.where(x == threshold, at + count, tf.where(is_near, at, -1))

            chosen = folds.greatest(claim, rows, positions)
            chosen = tf.where(chosen >= count, chosen - count, chosen)
            return stored(upstream) * tf.cast(positions == stored(chosen), rows.dtype)

        return threshold, gradient

    return tf.reshape(
        select(stored(tf.reshape(values, [-1, values.shape[-1]]))), tf.shape(values)[:-1]
    )


def mean_of_ranks(values: tf.Tensor, first: int, last: int) -> tf.Tensor:
    """The mean of the `first`-th to the `last`-th smallest value."""
    if first == last:
        return order_statistic(values, first)
    fixed = tf.stop_gradient(values)
    shares = _among_smallest(fixed, last) - (_among_smallest(fixed, first - 1) if first > 1 else 0)
    return tf.reduce_sum(values * shares, -1) / (last - first + 1)


def _among_smallest(values: tf.Tensor, count: int) -> tf.Tensor:
    """1 for the `count` smallest values and 0 for the rest. Ties share what is left."""
    threshold = _threshold(values, count)
    under, tied = values < threshold, values == threshold
    tied_share = (count - _count(under, values.dtype)) / _count(tied, values.dtype)
    return tf.cast(under, values.dtype) + tf.cast(tied, values.dtype) * tied_share


def _count(mask: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(mask, dtype), -1, keepdims=True)


@tf.function(jit_compile=True, autograph=False)
def _threshold(values: tf.Tensor, rank: int) -> tf.Tensor:
    """The exact `rank`-th smallest value, by bisection: counting vectorises, sorting does not."""

    def midpoint(low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
        return low / 2 + high / 2

    def unsettled(low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
        return tf.reduce_any((low < midpoint(low, high)) & (midpoint(low, high) < high))

    def count_up_to(bound: tf.Tensor) -> tf.Tensor:
        return folds.total(lambda x: tf.cast(x <= bound, x.dtype), values)

    def halve(low: tf.Tensor, high: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        middle = midpoint(low, high)
        count = count_up_to(middle)
        # A point in the gap on either side of the answer settles it.
        return tf.where(count <= rank, middle, low), tf.where(count >= rank - 1, middle, high)

    least, most = (f(values, -1, keepdims=True) for f in (tf.reduce_min, tf.reduce_max))
    low, _ = tf.while_loop(unsettled, halve, (least, most))
    last_under = folds.greatest(lambda x: tf.where(x <= low, x, least), values)
    first_over = folds.least(lambda x: tf.where(x > low, x, most), values)
    return tf.where(count_up_to(low) >= rank, last_under, first_over)
