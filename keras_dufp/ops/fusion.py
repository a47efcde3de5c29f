"""Control over what XLA fuses."""

from collections.abc import Callable

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla


def under_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def stored(x: tf.Tensor) -> tf.Tensor:
    """`x`, computed once and kept in memory. Outside XLA this does nothing.

    Left alone, XLA on a CPU recomputes a chain of cheap operations for every entry of every
    product that reads it, which makes these models ten times slower.
    """
    return _barrier(x) if under_xla() else x


@tf.custom_gradient
def _barrier(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    return xla.optimization_barrier(x)[0], lambda upstream: stored(tf.convert_to_tensor(upstream))
