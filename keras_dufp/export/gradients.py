"""Writes the operations of TensorFlow's gradients as plain ones, which every format has.

The general rule differentiates its objective as it runs, so even an export holds a gradient.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

SELU_SCALE, SELU_ALPHA = 1.0507009873554805, 1.6732632423543772


def _masked(condition: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return tf.where(condition, x, tf.zeros_like(x))


_FORMULAS: dict[str, Callable] = {
    # These take the function's result, and then the upstream gradient.
    **dict.fromkeys(("InvGrad", "ReciprocalGrad"), lambda y, up: -up * y * y),
    "RsqrtGrad": lambda y, up: -0.5 * up * y * y * y,
    "SigmoidGrad": lambda y, up: up * y * (1 - y),
    "SqrtGrad": lambda y, up: 0.5 * up / y,
    "TanhGrad": lambda y, up: up * (1 - y * y),
    # These take the upstream gradient first.
    "EluGrad": lambda up, y: up * (tf.minimum(y, 0) + 1),
    "ReluGrad": lambda up, x: _masked(x > 0, up),
    "Relu6Grad": lambda up, x: _masked((x > 0) & (x < 6), up),
    "SeluGrad": lambda up, y: tf.where(y < 0, up * (y + SELU_SCALE * SELU_ALPHA), up * SELU_SCALE),
    "SoftplusGrad": lambda up, x: up * tf.sigmoid(x),
    "SoftsignGrad": lambda up, x: up / tf.square(1 + tf.abs(x)),
    "ShapeN": lambda *tensors: list(map(tf.shape, tensors)),
}


def _lengths(shape: Any) -> list[int | None]:
    """The entries of a shape, as far as they are known while tracing."""
    return tf.fill(shape, 0).shape.as_list()


def _broadcast_axes(op: tf.Operation, *shapes: tf.Tensor) -> list[tf.Tensor] | None:
    """An open length is the batch's, which is never broadcast. A sum over one term is harmless."""
    if not all(x.shape.is_fully_defined() for x in shapes):
        return None
    rank = max(x.shape[0] for x in shapes)
    padded = ([1] * (rank - x.shape[0]) + _lengths(x) for x in shapes)
    return [tf.constant(np.flatnonzero([n == 1 for n in x]), shapes[0].dtype) for x in padded]


def _stitched(op: tf.Operation, *inputs: tf.Tensor) -> tf.Tensor | None:
    """The gradient of a reduction stitches the shape that keeps the reduced axes."""
    count = len(inputs) // 2
    indices, data = list(map(tf.get_static_value, inputs[:count])), inputs[count:]
    if any(x is None or np.ndim(x) != y.shape.rank for x, y in zip(indices, data, strict=True)):
        return None
    last = {index: place for place, index in enumerate(np.concatenate(indices, None))}
    flat = tf.concat([tf.reshape(x, [-1]) for x in data], 0)
    return tf.gather(flat, [last.get(index, 0) for index in range(max(last) + 1)])


def _offsets(op: tf.Operation, axis: tf.Tensor, *shapes: tf.Tensor) -> list[tf.Tensor] | None:
    """Where each part of a concatenation starts."""
    index = tf.get_static_value(axis)
    if index is None or None in (sizes := [_lengths(x)[index] for x in shapes]):
        return None
    unit = np.eye(shapes[0].shape[0], dtype=int)[index]
    return [tf.constant(unit * x, shapes[0].dtype) for x in np.cumsum([0, *sizes[:-1]])]


def _unsliced(op: tf.Operation, shape: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor | None:
    """Zeros, with the upstream gradient where the slice was."""
    *bounds, up = rest
    lengths, values = _lengths(shape), list(map(tf.get_static_value, bounds))
    if any(x is None for x in values) or lengths.count(None) > 1:
        return None
    cuts = _cuts(op, len(lengths), *values)
    if any(n is None and cut != slice(None, None, 1) for n, cut in zip(lengths, cuts, strict=True)):
        return None
    taken = [None if n is None else range(n)[cut] for n, cut in zip(lengths, cuts, strict=True)]
    up = tf.reshape(up, [-1 if x is None else len(x) for x in taken])
    for axis, (length, places) in enumerate(zip(lengths, taken, strict=True)):
        if length is not None and places is not None and places != range(length):
            sources = [places.index(i) if i in places else len(places) for i in range(length)]
            up = tf.gather(_with_zero(up, axis), sources, axis=axis)
    return up


def _cuts(op: tf.Operation, rank: int, *bounds: Any) -> list[slice]:
    """A `StridedSlice` as a slice for each axis of its input."""

    def has(mask: str, index: int) -> bool:
        return bool(op.get_attr(f"{mask}_mask") >> index & 1)

    cuts, gap = list[slice](), None
    for i, (begin, end, step) in enumerate(zip(*(x.tolist() for x in bounds), strict=True)):
        if has("ellipsis", i):
            gap = len(cuts)
        elif has("shrink_axis", i):
            cuts.append(slice(begin, begin + 1 or None, 1))
        elif not has("new_axis", i):
            first, stop = None if has("begin", i) else begin, None if has("end", i) else end
            cuts.append(slice(first, stop, step))
    gap = len(cuts) if gap is None else gap
    return [*cuts[:gap], *[slice(None, None, 1)] * (rank - len(cuts)), *cuts[gap:]]


def _with_zero(x: tf.Tensor, axis: int) -> tf.Tensor:
    return tf.pad(x, [[0, int(i == axis)] for i in range(x.shape.rank)])


def _segment_sums(
    op: tf.Operation, x: tf.Tensor, segments: tf.Tensor, count: tf.Tensor
) -> tf.Tensor | None:
    """The gradient of a gather. A product with a mask would spread an infinite slope."""
    owners, (length,) = tf.get_static_value(segments), _lengths([count])
    if owners is None or np.ndim(owners) != 1 or not length or x.shape.rank is None:
        return None
    members = (np.flatnonzero(owners == index) for index in range(length))
    rounds = list(itertools.zip_longest(*members, fillvalue=len(owners)))
    padded = _with_zero(x, 0)
    return tf.add_n([tf.gather(padded, np.array(x, "int32")) for x in rounds]) if rounds else None


def _of_inputs(formula: Callable) -> Callable:
    return lambda op, *inputs: formula(*inputs)


# Each takes the operation and its inputs. It gives None if it has no other form for those.
RULES: dict[str, Callable] = {
    **{name: _of_inputs(formula) for name, formula in _FORMULAS.items()},
    "BroadcastGradientArgs": _broadcast_axes,
    "ConcatOffset": _offsets,
    "DynamicStitch": _stitched,
    "LeakyReluGrad": lambda op, up, x: tf.where(x > 0, up, up * op.get_attr("alpha")),
    "StridedSliceGrad": _unsliced,
    "UnsortedSegmentSum": _segment_sums,
}
