"""Loops and compiled sections over nests of matrices and tensors."""

from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

from keras_dufp.algebra.matrix import Matrix
from keras_dufp.algebra.tracing import for_converters, under_xla

Carry = TypeVar("Carry")


def _tensors(nest: Any, like: Any) -> list[tf.Tensor]:
    """The tensors of `nest`, in the layouts and shapes of `like`."""
    pairs = zip(tf.nest.flatten(nest), tf.nest.flatten(like), strict=True)
    return [
        tf.ensure_shape(x.like(y).data, y.data.shape)
        if isinstance(y, Matrix)
        else tf.ensure_shape(x, y.shape)
        for x, y in pairs
        if y is not None
    ]


def _nest(tensors: Any, like: Carry) -> Carry:
    rest = iter(tensors)
    leaves = [
        x.holding(next(rest), True) if isinstance(x, Matrix) else None if x is None else next(rest)
        for x in tf.nest.flatten(like)
    ]
    return tf.nest.pack_sequence_as(like, leaves)


def repeat(count: Any, body: Callable[[tf.Tensor, Carry], Carry], carry: Carry) -> Carry:
    """Apply `body(index, carry)` `count` times. The body is traced and compiled only once."""
    if tf.executing_eagerly() or (isinstance(count, int) and count == 1):
        for index in range(count):
            carry = body(tf.constant(index), carry)
        return carry
    last = tf.while_loop(
        lambda index, _: index < count,
        lambda index, x: (index + 1, _tensors(body(index, _nest(x, carry)), carry)),
        (tf.constant(0), _tensors(carry, carry)),
        maximum_iterations=count,
        parallel_iterations=1,
    )[1]
    return _nest(last, carry)


def where_needed(needed: Matrix, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`body(carry)` for the matrices with a 1 in `needed`. If there are none, it does not run."""

    def chosen(old: Carry) -> Carry:
        return tf.nest.map_structure(lambda x, y: x * needed + y * (1 - needed), body(old), old)

    is_needed = tf.reduce_max(needed.data) > 0
    if tf.executing_eagerly():
        return chosen(carry) if is_needed else carry
    # C takes both branches of a condition, but it does leave a loop early.
    last = tf.while_loop(
        lambda goes_on, _: goes_on,
        lambda _, x: (tf.constant(False), _tensors(chosen(_nest(x, carry)), carry)),
        (is_needed, _tensors(carry, carry)),
        maximum_iterations=1,
    )[1]
    return _nest(last, carry)


def trajectory(count: int, body: Callable[[tf.Tensor, Carry], Carry], start: Carry) -> list[Carry]:
    """`repeat`, which gives the carry after each round."""
    if count == 1 or tf.executing_eagerly() or for_converters():
        states = [start]
        for index in range(count):
            states.append(body(tf.constant(index), states[-1]))
        return states[1:]

    # XLA drops the histories that nothing reads.
    def record(index: tf.Tensor, carry: list, histories: list) -> tuple:
        following = _tensors(body(index, _nest(carry, start)), start)
        return (
            index + 1,
            following,
            [x.write(index, y) for x, y in zip(histories, following, strict=True)],
        )

    first = _tensors(start, start)
    histories = [tf.TensorArray(x.dtype, count, element_shape=x.shape) for x in first]
    _, last, histories = tf.while_loop(
        lambda index, *_: index < count, record, (0, first, histories), maximum_iterations=count
    )
    path = list(zip(*(tf.unstack(x.stack(), count) for x in histories), strict=True))
    return [_nest(tensors, start) for tensors in (*path[:-1], last)]


def fused(function: Callable[[], Carry]) -> Carry:
    """`function()` under XLA, inside a graph that is not."""
    if under_xla():
        return function()
    results = []

    @tf.function(jit_compile=True, autograph=False)
    def run() -> list[tf.Tensor]:
        # Rebuilding the nest here also evaluates its lazy parts here.
        results.append(tf.nest.map_structure(lambda x: x, function()))
        return _tensors(results[-1], results[-1])

    return _nest(run(), results[-1])
