"""Names a step in a traced graph, so that the C export can put a kernel of its own in its place."""

import re

import tensorflow as tf

from keras_dufp.algebra.tracing import for_converters

_NAME = re.compile(r"dufp_kernel\.(\w+)\.[^/]*$")


def named(name: str, result: tf.Tensor, *operands: tf.Tensor) -> tf.Tensor:
    """`result`, which was computed from `operands`. Other formats see an identity."""
    if not for_converters():
        return result
    return tf.identity_n([result, *operands], f"dufp_kernel.{name}.")[0]


def name_of(op: tf.Operation) -> str | None:
    """The name, if `named` made this operation. Its inputs are the result and the operands."""
    found = _NAME.search(op.name) if op.type == "IdentityN" else None
    return found[1] if found else None
