"""Leaves fewer and cheaper operations. On small matrices, their number decides the time."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.kernels import exact_matmul
from keras_dufp.export.folding import folded
from keras_dufp.export.rewriting import copy
from keras_dufp.export.substitutes import plain_form

# The last two only reshape if they cut nothing, or move only axes of length 1.
_RESHAPES = ("ExpandDims", "Reshape", "Squeeze", "StridedSlice", "Transpose")
# The runtimes take longer for each row of a sum than for its terms, but not so in a product.
_MOST_TERMS, _MOST_TRANSPOSED_COLUMNS = 32, 8


def shortened(op: tf.Operation, *inputs: tf.Tensor) -> Any:
    if constants := folded(op, *inputs):
        return constants
    if (plain := plain_form(op, *inputs)) is not None:
        return plain
    if op.type in _RESHAPES and (shape := _as_reshape(op, *inputs)) is not None:
        return _reshaped(inputs[0], shape)
    if op.type == "Sum" and (total := _as_product(op, *inputs)) is not None:
        return total
    return copy(op, *inputs)


def _as_product(op: tf.Operation, x: tf.Tensor, axes: tf.Tensor) -> tf.Tensor | None:
    """A short sum along one axis, as a product with a column of ones."""
    axis, shape = tf.get_static_value(axes), op.outputs[0].shape
    is_one_axis = axis is not None and np.size(axis) == 1
    if not (x.dtype == tf.float32 and is_one_axis and _can_reshape(x.shape, shape)):
        return None
    terms, *after = x.shape[np.ravel(axis)[0] :]
    if None in (terms, *after):
        return None
    if not 1 < terms <= _MOST_TERMS or (columns := math.prod(after)) > _MOST_TRANSPOSED_COLUMNS:
        return None
    if columns > 1:
        x = tf.transpose(_reshaped(x, tf.TensorShape([None, terms, columns])), [0, 2, 1])
    rows = _reshaped(x, tf.TensorShape([None, terms]))
    return _reshaped(exact_matmul(rows, tf.constant(1.0, shape=[terms, 1])), shape)


def _can_reshape(*shapes: tf.TensorShape) -> bool:
    """A constant shape can leave one length open, if no other is 0."""
    return all(x.rank is not None and x.as_list().count(None) <= 1 and 0 not in x for x in shapes)


def _as_reshape(op: tf.Operation, x: tf.Tensor, *rest: tf.Tensor) -> tf.TensorShape | None:
    """The shape that `op` gives, if it only reshapes and leaves at most one length open."""
    old, new = x.shape, op.outputs[0].shape
    if not _can_reshape(old, new):
        return None
    if op.type == "StridedSlice":
        return new if _long_axes(old) == _long_axes(new) and _cuts_nothing(op, *rest) else None
    if op.type == "Transpose":
        order = tf.get_static_value(rest[0])
        moved = [] if order is None else [axis for axis in order if old[axis] != 1]
        return new if order is not None and moved == sorted(moved) else None
    return new


def _long_axes(shape: tf.TensorShape) -> list[int | None]:
    return [length for length in shape if length != 1]


def _cuts_nothing(op: tf.Operation, *bounds: tf.Tensor) -> bool:
    """Whether a slice has only `:`, `...`, `None` and single indices."""
    strides = tf.get_static_value(bounds[-1])
    if strides is None or (strides != 1).any():
        return False
    masks = [op.get_attr(f"{kind}_mask") for kind in ("ellipsis", "new_axis", "shrink_axis")]
    whole = op.get_attr("begin_mask") & op.get_attr("end_mask")
    return np.bitwise_or.reduce([whole, *masks]) == 2 ** len(strides) - 1


def _reshaped(x: tf.Tensor, shape: tf.TensorShape) -> tf.Tensor:
    """With a constant shape, and past the reshapes before it."""
    while x.op.type == "Reshape":
        x = x.op.inputs[0]
    if x.shape.rank is not None and x.shape.as_list() == shape.as_list():
        return x
    return tf.reshape(x, [-1 if length is None else length for length in shape])
