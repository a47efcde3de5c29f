"""Traces a carrier's computation for one of its groups of bands.

The C export then runs the groups side by side in a vector. What they need from each other is a
named step, which only that export can carry out.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.bands import Bands, across
from keras_dufp.algebra.matrix import Matrix
from keras_dufp.algebra.names import named
from keras_dufp.algebra.tracing import mark, marked

_NAMES = {tf.reduce_sum: "sum_of_groups", tf.reduce_max: "maximum_of_groups"}
_CARRIER = "dufp_carrier"


def one_group_of(carrier: Bands | None) -> AbstractContextManager[None]:
    """In the graph that is being traced, a channel's bands are one whole group of this carrier."""
    return marked(_CARRIER, carrier)


def bands_of(length: int, size: int) -> Bands:
    """Those of a channel with `length` bands."""
    carrier = mark(_CARRIER)
    return Bands(length, min(size, length)) if carrier is None else _OneGroup(*carrier)


class _OneGroup(Bands):
    """Past the carrier's end, the last group's bands hold anything until they are `padded`."""

    def padded(self, x: tf.Tensor, fill: float | None) -> tf.Tensor:
        if self.length == self.padded_length:
            return x
        groups = tf.reshape(x, [-1, self.size, *x.shape[1:]])
        places = tf.range(self.size, dtype=tf.float32)
        is_real = _group_number() * self.size + places < self.length
        is_real = tf.reshape(is_real, [self.size, *[1] * (x.shape.rank - 1)])
        last = (self.length - 1) % self.size
        rest = groups[:, last : last + 1] if fill is None else tf.constant(fill, x.dtype)
        return tf.reshape(tf.where(is_real, groups, rest), [-1, *x.shape[1:]])

    def packed_means(self, x: tf.Tensor, like: Matrix) -> Matrix:
        sums = self.sums(self.pack(x, like))
        counts = np.minimum(self.length - self.size * np.arange(self.groups), self.size)
        return sums / self.for_each_group(counts, sums)

    def unpack(self, x: Matrix, batch_shape: tf.Tensor) -> tf.Tensor:
        return x.unpack(batch_shape)

    def over_carrier(self, x: Matrix, reduction: Callable = tf.reduce_sum) -> Matrix:
        own = across(x, self.size, lambda x: reduction(x, 1))
        return self.spread(self.over_groups(own, reduction))

    def over_groups(self, x: Matrix, reduction: Callable = tf.reduce_sum) -> Matrix:
        return across(x, 1, lambda x: named(_NAMES[reduction], x, x))

    def for_each_group(self, values: tf.Tensor, like: Matrix) -> Matrix:
        own = tf.gather(tf.cast(values, like.dtype), tf.cast(_group_number(), tf.int32))
        return across(like[:1, :1], 1, lambda x: tf.zeros_like(x) + own)


def _group_number() -> tf.Tensor:
    return named("group_number", tf.zeros(()))
