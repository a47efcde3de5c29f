"""Plain forms of the operations that objectives often have, and that a format lacks."""

import itertools
import re
import string
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.kernels import exact_matmul
from keras_dufp.algebra.replay import SCOPE
from keras_dufp.export import gradients


def has_plain_form(op: tf.Operation) -> bool:
    return op.type in _RULES and (SCOPE in op.name or op.type not in _FOR_OBJECTIVES)


def plain_form(op: tf.Operation, *inputs: tf.Tensor) -> Any:
    """The outputs of `op`, or None if it has no other form for these inputs."""
    return _RULES[op.type](op, *inputs) if has_plain_form(op) else None


def _running_product(op: tf.Operation, x: tf.Tensor, axis: tf.Tensor) -> tf.Tensor | None:
    """The gradient of a product has two."""
    index = tf.get_static_value(axis)
    if index is None or x.shape.rank is None or not x.shape[int(index)]:
        return None
    order = slice(None, None, -1 if op.get_attr("reverse") else 1)
    terms = tf.split(x, x.shape[int(index)], int(index))[order]
    totals = list(itertools.accumulate(terms, tf.multiply))
    kept = [tf.ones_like(terms[0]), *totals[:-1]] if op.get_attr("exclusive") else totals
    return tf.concat(kept[order], int(index))


def _spelled_out(op: tf.Operation, *factors: tf.Tensor) -> tf.Tensor | None:
    """With letters for the ellipses, which ONNX cannot read in the equation of a gradient."""
    equation, ranks = op.get_attr("equation").decode(), [x.shape.rank for x in factors]
    if "..." not in equation or None in ranks:
        return None
    *terms, result = re.split(",|->", equation)
    spans = [rank - len(x.replace("...", "")) for x, rank in zip(terms, ranks, strict=True)]
    spare = "".join(x for x in string.ascii_letters if x not in equation)[: max(spans)]
    terms = [x.replace("...", spare[len(spare) - n :]) for x, n in zip(terms, spans, strict=True)]
    equation = f"{','.join(terms)}->{result.replace('...', spare)}"
    return tf.raw_ops.Einsum(inputs=factors, equation=equation)


def _expm1(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    """Unlike `exp(x) - 1`, it keeps its digits near 0."""
    return tf.tanh(x / 2) * (tf.exp(x) + 1)


def _log1p(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    """The second term restores what the sum rounded away."""
    total = 1 + x
    lost = tf.where(tf.abs(x) < 0.5, (x - (total - 1)) / total, tf.zeros_like(x))
    return tf.math.log(total) + lost


def _diagonal(op: tf.Operation, x: tf.Tensor, *settings: tf.Tensor) -> tf.Tensor | None:
    """A square matrix with `x` on its main diagonal."""
    size, (offset, *_, padding) = x.shape[-1], settings
    if not size or op.outputs[0].shape[-2:] != (size, size) or tf.get_static_value(offset) != 0:
        return None
    return tf.where(np.eye(size, dtype=bool), x[..., None], padding)


def _solved(op: tf.Operation, a: tf.Tensor, right: tf.Tensor | None = None) -> tf.Tensor | None:
    """`a^-1 right`, by Gauss and Jordan with partial pivoting."""
    if not (size := a.shape[-1]):
        return None
    a = tf.linalg.matrix_transpose(a) if op.get_attr("adjoint") else a
    right = tf.zeros_like(a) + np.eye(size) if right is None else right
    system, picks = tf.concat([a, right], -1), list[tf.Tensor]()
    for _ in range(size):
        column, system = system[..., :1], system[..., 1:]
        pick = _first_greatest((1 - sum(picks)) * tf.abs(column) - sum(picks))
        row, pivot = (tf.reduce_sum(x * pick, -2, keepdims=True) for x in (system, column))
        system = (1 - pick) * (system - column * (row / pivot)) + pick * (row / pivot)
        picks.append(pick)
    return exact_matmul(tf.concat(picks, -1), system, True)


def _first_greatest(column: tf.Tensor) -> tf.Tensor:
    def is_greatest(x: tf.Tensor) -> tf.Tensor:
        return tf.cast(x >= tf.reduce_max(x, -2, keepdims=True), x.dtype)

    return is_greatest(is_greatest(column) * np.arange(column.shape[-2], 0.0, -1)[:, None])


_SOLVERS = ("MatrixInverse", "MatrixSolve")
# A layer's matrices may be too large to write each column out, and its ellipses may broadcast.
_FOR_OBJECTIVES = (*_SOLVERS, "Einsum")
_RULES: dict[str, Callable] = {
    **gradients.RULES,
    **dict.fromkeys(_SOLVERS, _solved),
    "Cumprod": _running_product,
    "Einsum": _spelled_out,
    "Expm1": _expm1,
    "Log1p": _log1p,
    "MatrixDiagV3": _diagonal,
}
