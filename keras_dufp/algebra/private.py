"""Every private interface of TensorFlow and Keras that the package uses."""

import tensorflow as tf
from tensorflow.compiler.tf2xla.python.xla import optimization_barrier as barrier
from tensorflow.python.eager.context import context as eager_context
from tensorflow.python.eager.execute import quick_execute as execute
from tensorflow.python.eager.record import could_possibly_record
from tensorflow.python.framework.ops import EagerTensor

__all__ = ["EagerTensor", "barrier", "could_possibly_record", "eager_context", "execute"]

# The attribute in which Keras passes a tensor's mask to a loss.
KERAS_MASK = "_keras_mask"

xla_context = tf.__internal__.get_enclosing_xla_context


def has_started() -> bool:
    """Whether TensorFlow has made its devices and threads."""
    return eager_context()._initialized
