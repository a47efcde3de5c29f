"""How the operations are being traced: under XLA or not, for an export or not."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

_exporting = ContextVar("exporting", default=False)


@contextmanager
def exporting() -> Iterator[None]:
    """Trace for inference in another program, which has none of our gradient functions."""
    token = _exporting.set(True)
    try:
        yield
    finally:
        _exporting.reset(token)


def under_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def for_converters() -> bool:
    """Whether the graph may go to ONNX or LiteRT, which lack tensor lists."""
    return _exporting.get() and not under_xla()


def custom_gradient(function: Callable[..., tuple]) -> Callable[..., tf.Tensor]:
    """`tf.custom_gradient`, left out of exports."""
    with_gradient = tf.custom_gradient(function)

    @functools.wraps(function)
    def wrapped(*inputs: tf.Tensor) -> tf.Tensor:
        return function(*inputs)[0] if _exporting.get() else with_gradient(*inputs)

    return wrapped


def stored(x: tf.Tensor) -> tf.Tensor:
    """`x`, computed once and kept in memory. Outside XLA this does nothing.

    Left alone, XLA on a CPU recomputes a chain of cheap operations for every entry of every
    product that reads it, which makes these models ten times slower.
    """
    return xla.optimization_barrier(x)[0] if under_xla() else x


def _barrier_gradient(_: tf.Operation, upstream: tf.Tensor) -> tf.Tensor:
    return stored(tf.convert_to_tensor(upstream))


# TensorFlow has none, but another library may have registered one.
with suppress(KeyError):
    tf.RegisterGradient("XlaOptimizationBarrier")(_barrier_gradient)
