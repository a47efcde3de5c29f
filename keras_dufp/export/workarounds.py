"""Rewrites real operations that LiteRT's converter gets wrong, or lacks."""

from typing import Any

import tensorflow as tf

from keras_dufp.export.folding import folded
from keras_dufp.export.rewriting import Rule, copy


def for_litert(op: tf.Operation, *inputs: tf.Tensor) -> Any:
    # The converter would fold these too, and the rules must see the same constants as it does.
    return folded(op, *inputs) or _RULES.get(op.type, copy)(op, *inputs)


def _copied(x: tf.Tensor) -> tf.Tensor:
    """LiteRT overwrites a value that a loop hands on unchanged in another's place.

    The converter drops an identity, and may reduce other operations to one, but it keeps these.
    """
    if x.dtype.is_floating or x.dtype.is_integer:
        return tf.maximum(x, x)
    return x | x if x.dtype.is_bool else x


for_litert.carried = _copied  # type: ignore[attr-defined]


def _product(op: tf.Operation, a: tf.Tensor, b: tf.Tensor) -> Any:
    """LiteRT folds `0 * x` into a constant of unknown shape, and then crashes."""
    if _is_zero(a) or _is_zero(b):
        return a + tf.zeros_like(b) if _is_zero(a) else tf.zeros_like(a) + b
    return copy(op, a, b)


def _is_zero(x: tf.Tensor) -> bool:
    return x.op.type == "Const" and not tf.get_static_value(x).any()


def _in_order(op: tf.Operation, *operands: tf.Tensor) -> tf.Tensor:
    """Keeps LiteRT from turning `constant / transpose(x)` into `transpose(x / constant)`.

    It does the same to a difference, and makes differences of sums. It spares a constant whose
    rank is neither 0 nor that of `x`. Any operand of known shape may fold to a constant.
    """
    index = int(op.type in ("Add", "AddV2") and not operands[0].shape.is_fully_defined())
    fixed, rank = operands[index], operands[1 - index].shape.rank or 0
    is_at_risk = fixed.shape.is_fully_defined() and fixed.shape.rank in (0, rank) and rank > 1
    if not is_at_risk:
        return copy(op, *operands)[0]
    shape = fixed.shape.as_list() or [1, 1]
    shape = shape[1:] if shape[0] == 1 else [1, *shape]
    changed = [tf.reshape(x, shape) if i == index else x for i, x in enumerate(operands)]
    result = copy(op, *changed)[0]
    return tf.squeeze(result, 0) if len(shape) > rank else result


def _transpose(op: tf.Operation, x: tf.Tensor, order: tf.Tensor) -> Any:
    """The converter breaks its own graph when it moves a transposition up through a ReLU.

    It moves none through a reshape, which is also all that it takes to move axes of length 1.
    """
    axes = tf.get_static_value(order)
    if axes is None or x.shape.rank is None or x.shape.as_list().count(None) > 1:
        return copy(op, x, order)
    shape = [-1 if length is None else length for length in x.shape]
    long_axes = [axis for axis in axes if shape[axis] != 1]
    if long_axes == sorted(long_axes):
        return tf.reshape(x, [shape[axis] for axis in axes])
    return copy(op, tf.reshape(x, shape), order)


def _reciprocal(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    return tf.ones([1] if x.shape.rank else [], x.dtype) / x


def _softplus(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    """LiteRT's own overflows."""
    return tf.nn.relu(x) + tf.math.log(tf.exp(-tf.abs(x)) + 1)


def _diagonal(op: tf.Operation, x: tf.Tensor, offset: tf.Tensor, padding: tf.Tensor) -> Any:
    """LiteRT has none, and a layer needs the main one to tell signal from interference."""
    rows, columns = x.shape[-2:]
    if not _is_zero(offset) or None in (rows, columns):
        return copy(op, x, offset, padding)
    flat = tf.reshape(x, tf.concat([tf.shape(x)[:-2], [rows * columns]], 0))
    return tf.gather(flat, [i * (columns + 1) for i in range(min(rows, columns))], axis=-1)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(("Add", "AddV2", "Div", "RealDiv", "Sub"), _in_order),
    **dict.fromkeys(("Inv", "Reciprocal"), _reciprocal),
    "MatrixDiagPartV3": _diagonal,
    "Mul": _product,
    "Softplus": _softplus,
    "Transpose": _transpose,
}
