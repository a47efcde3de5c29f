"""Counted loops: rolled for XLA, unrolled for converters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import tensorflow as tf

Carry = TypeVar("Carry")

_unrolled = ContextVar("unrolled", default=False)


@contextmanager
def unrolled_loops() -> Iterator[None]:
    """Trace `repeat` as straight-line code, which ONNX and LiteRT run best."""
    token = _unrolled.set(True)
    try:
        yield
    finally:
        _unrolled.reset(token)


def repeat(count: int, body: Callable[[tf.Tensor, Carry], Carry], carry: Carry) -> Carry:
    """Apply `body(index, carry)` `count` times. A rolled body is compiled only once."""
    if _unrolled.get() or count == 1:
        for index in range(count):
            carry = body(tf.constant(index), carry)
        return carry
    return tf.while_loop(
        lambda index, _: index < count,
        lambda index, carry: (index + 1, body(index, carry)),
        (tf.constant(0), carry),
        maximum_iterations=count,
    )[1]
