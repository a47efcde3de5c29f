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
    count: int, body: Callable[[tf.Tensor, tuple], tuple], start: tuple
) -> list[tf.Tensor]:
    """`repeat` on a tuple of tensors, which gives the first of them after each round."""
    if count == 1 or tf.executing_eagerly() or for_converters():
        states = [start]
        for index in range(count):
            states.append(body(tf.constant(index), states[-1]))
        return [state[0] for state in states[1:]]

    def record(index: tf.Tensor, carry: tuple) -> tuple[tuple, tf.TensorArray]:
        state = tuple(map(tf.ensure_shape, body(index, carry[0]), (x.shape for x in start)))
        return state, carry[1].write(index, state[0])

    history = tf.TensorArray(start[0].dtype, count, element_shape=start[0].shape)
    last, history = repeat(count, record, (start, history))
    return [*tf.unstack(history.stack(), count)[:-1], last[0]]
