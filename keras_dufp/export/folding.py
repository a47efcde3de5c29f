"""Computes the operations that do not depend on an export's inputs."""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

_READ_ONLY_THE_SHAPE = ("OnesLike", "Rank", "Shape", "Size", "ZerosLike")


def folded(op: tf.Operation, *inputs: tf.Tensor) -> list[tf.Tensor] | None:
    """The outputs of `op` as constants, if they are known by now."""
    if op.type == "GatherV2" and (lengths := _known_lengths(*inputs[:2])) is not None:
        return [tf.constant(lengths, op.outputs[0].dtype)]
    if op.type in _READ_ONLY_THE_SHAPE and inputs[0].shape.is_fully_defined():
        values = [np.zeros(inputs[0].shape, inputs[0].dtype.as_numpy_dtype)]
    elif inputs and all(x.op.type == "Const" for x in inputs):
        values = list(map(tf.get_static_value, inputs))
    else:
        return None
    if op.op_def.is_stateful or not all(x.dtype.is_numpy_compatible for x in op.outputs):
        return None
    with tf.init_scope():
        results = tf.nest.flatten(evaluate(op, [tf.constant(value) for value in values]))
    return [tf.constant(result.numpy()) for result in results]


def _known_lengths(shape: tf.Tensor, axes: tf.Tensor) -> list[int] | None:
    """Those of some axes, which may be known though the batch's is not."""
    if shape.op.type != "Shape" or axes.op.type != "Const" or axes.shape.rank != 1:
        return None
    lengths = [shape.op.inputs[0].shape[int(axis)] for axis in tf.get_static_value(axes)]
    return None if None in lengths else lengths


def evaluate(op: tf.Operation, inputs: Sequence[tf.Tensor]) -> Any:
    function, remaining = getattr(tf.raw_ops, op.type), iter(inputs)
    names = inspect.signature(function).parameters
    arguments = {name: op.get_attr(name) for name in op.node_def.attr if name in names}
    for name, wanted in zip(names, op.op_def.input_arg, strict=False):
        count = wanted.number_attr and op.get_attr(wanted.number_attr)
        arguments[name] = list(itertools.islice(remaining, count)) if count else next(remaining)
    return function(**arguments)
