"""Counted loops, whose body is traced and compiled only once."""

from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

from keras_dufp.ops.tracing import for_converters

Carry = TypeVar("Carry")


def repeat(count: int, body: Callable[[tf.Tensor, Carry], Carry], carry: Carry) -> Carry:
    """Apply `body(index, carry)` `count` times."""
    if count == 1 or tf.executing_eagerly():
        for index in range(count):
            carry = body(tf.constant(index), carry)
        return carry
    return tf.while_loop(
        lambda index, _: index < count,
        lambda index, carry: (index + 1, body(index, carry)),
        (tf.constant(0), carry),
        maximum_iterations=count,
    )[1]


def trajectory(
    count: int, body: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], start: tf.Tensor
) -> list[tf.Tensor]:
    """`repeat` on one tensor, which gives its value after each round."""
    if count == 1 or tf.executing_eagerly() or for_converters():
        values = [start]
        for index in range(count):
            values.append(body(tf.constant(index), values[-1]))
        return values[1:]

    def record(index: tf.Tensor, carry: tuple) -> tuple[tf.Tensor, tf.TensorArray]:
        value = tf.ensure_shape(body(index, carry[0]), start.shape)
        return value, carry[1].write(index, value)

    history = tf.TensorArray(start.dtype, count, element_shape=start.shape)
    last, history = repeat(count, record, (start, history))
    return [*tf.unstack(history.stack(), count)[:-1], last]
