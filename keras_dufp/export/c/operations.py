"""TensorFlow's real operations, on cells."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.export.c import integers
from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.nodes import NAN, ONE, ZERO, Cells, decoded, encoded, is_constant
from keras_dufp.export.c.products import matmul
from keras_dufp.export.folding import evaluate
from keras_dufp.export.gradients import SELU_ALPHA, SELU_SCALE

# These only move entries, so TensorFlow itself can run them on the cells.
_MOVES = """
    BatchToSpaceND BroadcastTo DepthToSpace Diag DiagPart Fill GatherNd MatrixBandPart
    MatrixDiagPartV3 MatrixDiagV3 MatrixSetDiagV3 MirrorPad Pad PadV2 ReverseV2 Roll Slice
    SpaceToBatchND SpaceToDepth SplitV StridedSlice TensorScatterUpdate Tile
""".split()  # noqa: SIM905
_MOVED_TYPES = ("T", "Tparams")


class Unsupported(Exception):
    """C has no such operation."""


class NotFixed(Unsupported):
    """A shape or a position is not known while the program is written."""


def has_rule(op: tf.Operation) -> bool:
    return op.type in _RULES or op.type in _ENTRYWISE or op.type in _MOVES


def run(graph: Graph, op: tf.Operation, *inputs: Cells) -> Cells | list[Cells]:
    if op.type in _RULES:
        return integers.in_range(graph, op, _RULES[op.type](graph, op, *inputs))
    if op.type in _ENTRYWISE:
        return integers.in_range(graph, op, _ENTRYWISE[op.type](graph.apply, *inputs))
    if op.type in _MOVES:
        return _moved(op, *inputs)
    if op.op_def.is_stateful or not all(map(is_constant, inputs)):
        raise Unsupported(f"it has no {op.type}")
    values = [tf.constant(fixed(x, y.dtype)) for x, y in zip(inputs, op.inputs, strict=True)]
    return [encoded(x.numpy()) for x in tf.nest.flatten(evaluate(op, values))]


def fixed(x: Cells, dtype: tf.DType = tf.int32) -> Any:
    if not is_constant(x):
        raise NotFixed("a shape or a position depends on the input")
    values = decoded(x).astype(float)
    if dtype.is_integer:
        values = np.clip(values, tf.int32.min, tf.int32.max)
    return np.asarray(values, dtype.as_numpy_dtype)


def _moved(op: tf.Operation, *inputs: Cells) -> list[Cells]:
    arguments = [
        x if argument.type_attr in _MOVED_TYPES else fixed(x, tensor.dtype)
        for x, tensor, argument in zip(inputs, op.inputs, op.op_def.input_arg, strict=True)
    ]
    return [x.numpy() for x in tf.nest.flatten(evaluate(op, list(map(tf.constant, arguments))))]


def _not(f: Callable, x: Cells) -> Cells:
    return f("add", ONE, -x)


def _softplus(f: Callable, x: Cells) -> Cells:
    return f("add", f("maximum", x, ZERO), f("log1p", f("exp", -f("abs", x))))


def _elu(f: Callable, x: Cells, alpha: float = 1) -> Cells:
    return f("where", f("less", x, ZERO), f("multiply", f("expm1", x), encoded(alpha)), x)


def _is_nan(f: Callable, x: Cells) -> Cells:
    return _not(f, f("equal", x, x))


def _sign(f: Callable, x: Cells) -> Cells:
    """Zero and NaN are their own signs."""
    return f("where", f("less", ZERO, x), ONE, f("where", f("less", x, ZERO), -ONE, x))


def _unless_zero(f: Callable, x: Cells, result: Cells) -> Cells:
    return f("where", f("equal", x, ZERO), ZERO, result)


def _power(f: Callable, x: Cells, exponent: Cells) -> Cells:
    if exponent.ndim == 0 and exponent == encoded(2):
        return f("square", x)
    return f("pow", x, exponent)


def _formula(name: str) -> Callable:
    return lambda f, *inputs: f(name, *inputs)


_SAME_NAMES = """
    Abs Acos Acosh Asin Asinh Atan Atan2 Atanh Ceil Cos Cosh Equal Erf Erfc Exp Expm1 Floor Less
    Log Log1p Maximum Minimum Rint Sin Sinh Sqrt Square Tan Tanh
"""
# Each takes `Graph.apply` and the operation's inputs.
_ENTRYWISE: dict[str, Callable] = {
    **{name: _formula(name.lower()) for name in _SAME_NAMES.split()},
    **dict.fromkeys(("Add", "AddV2"), _formula("add")),
    **dict.fromkeys(("Mul", "LogicalAnd"), _formula("multiply")),
    **dict.fromkeys(("Inv", "Reciprocal"), lambda f, x: f("divide", ONE, x)),
    "AddN": lambda f, *terms: reduce(partial(f, "add"), terms),
    "ClipByValue": lambda f, x, low, high: f("maximum", f("minimum", x, high), low),
    "DivNoNan": lambda f, a, b: _unless_zero(f, b, f("divide", a, b)),
    "Elu": _elu,
    "FloorMod": integers.floor_remainder,
    "Greater": lambda f, a, b: f("less", b, a),
    "GreaterEqual": lambda f, a, b: f("less_equal", b, a),
    "IsFinite": lambda f, x: f("less", f("abs", x), encoded(np.inf)),
    "IsInf": lambda f, x: f("equal", f("abs", x), encoded(np.inf)),
    "IsNan": _is_nan,
    "LessEqual": _formula("less_equal"),
    "LogicalNot": _not,
    "LogicalOr": _formula("maximum"),
    "MulNoNan": lambda f, a, b: _unless_zero(f, b, f("multiply", a, b)),
    "Neg": lambda f, x: -x,
    "NotEqual": lambda f, a, b: _not(f, f("equal", a, b)),
    "Pow": _power,
    "RealDiv": _formula("divide"),
    "Relu": lambda f, x: f("maximum", x, ZERO),
    "Relu6": lambda f, x: f("minimum", f("maximum", x, ZERO), encoded(6)),
    "Round": _formula("rint"),
    "Rsqrt": lambda f, x: f("divide", ONE, f("sqrt", x)),
    "SelectV2": _formula("where"),
    "Selu": lambda f, x: f("multiply", _elu(f, x, SELU_ALPHA), encoded(SELU_SCALE)),
    "Sigmoid": lambda f, x: f("divide", ONE, f("add", ONE, f("exp", -x))),
    "Sign": _sign,
    "Softplus": _softplus,
    "Softsign": lambda f, x: f("divide", x, f("add", ONE, f("abs", x))),
    "SquaredDifference": lambda f, a, b: f("square", f("add", a, -b)),
    "Sub": lambda f, a, b: f("add", a, -b),
}


def _cast(graph: Graph, op: tf.Operation, x: Cells) -> Cells:
    source, target = op.inputs[0].dtype, op.outputs[0].dtype
    if target.is_bool and not source.is_bool:
        return _not(graph.apply, graph.apply("equal", x, ZERO))
    if source.is_integer and target.is_floating:
        # An integer has no negative zero, whose sign a quotient or an angle would show.
        return _unless_zero(graph.apply, x, x)
    return graph.apply("trunc", x) if target.is_integer and source.is_floating else x


def _floor_quotient(graph: Graph, op: tf.Operation, a: Cells, b: Cells) -> Cells:
    if op.outputs[0].dtype.is_integer:
        return integers.floor_quotient(graph.apply, a, b)
    return graph.apply("floor", graph.apply("exact_divide", a, b))


def _last(x: Cells, axes: Any) -> Cells:
    """With these axes as one, at the end."""
    axes = sorted({axis % x.ndim for axis in np.ravel(axes)})
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    terms = math.prod(x.shape[axis] for axis in axes)
    return x.transpose(kept + axes).reshape(*(x.shape[axis] for axis in kept), terms)


def _reduction(formula: str, graph: Graph, op: tf.Operation, x: Cells, axes: Cells) -> Cells:
    rows = _last(x, fixed(axes))
    result = graph.fold(formula, rows)
    if op.type == "Mean":
        mean = integers.mean if op.outputs[0].dtype.is_integer else _formula("divide")
        result = mean(graph.apply, result, encoded(rows.shape[-1]))
    if op.type == "Any" and not rows.shape[-1]:
        result = np.zeros_like(result)
    return np.expand_dims(result, tuple(fixed(axes).flat)) if op.get_attr("keep_dims") else result


def _first_greatest(graph: Graph, rows: Cells) -> Cells:
    """As in TensorFlow, a NaN is passed over."""
    rows = graph.apply("where", graph.apply("equal", rows, rows), rows, encoded(-np.inf))
    is_less = graph.apply("less", rows, graph.fold("maximum", rows)[..., None])
    positions = np.arange(rows.shape[-1])
    last = encoded(positions[-1])
    return graph.fold("minimum", graph.apply("where", is_less, last, encoded(positions)))


def _top(graph: Graph, op: tf.Operation, x: Cells, count: Cells) -> list[Cells]:
    """An entry's rank is the number of entries that come before it. A NaN spoils its row."""
    f, positions = graph.apply, np.arange(x.shape[-1])
    own, other = x[..., None], x[..., None, :]
    earlier = positions < positions[:, None]
    before = np.where(earlier, f("less_equal", own, other), f("less", own, other))
    wanted = encoded(np.arange(fixed(count)))[:, None]
    hits = f("equal", graph.fold("add", before)[..., None, :], wanted)
    found = [graph.fold("add", f("where", hits, y, ZERO)) for y in (other, encoded(positions))]
    greatest = graph.fold("maximum", x)[..., None]
    return [f("where", f("equal", greatest, greatest), y, NAN) for y in found]


def _running(formula: str, graph: Graph, op: tf.Operation, x: Cells, axis: Cells) -> Cells:
    order = slice(None, None, -1 if op.get_attr("reverse") else 1)
    terms = np.moveaxis(x, fixed(axis), 0)[order]
    totals = [np.full(terms.shape[1:], ZERO if formula == "add" else ONE)]
    for term in terms:
        totals.append(graph.apply(formula, totals[-1], term))
    kept = totals[:-1] if op.get_attr("exclusive") else totals[1:]
    return np.moveaxis(np.stack(kept)[order], 0, fixed(axis))


def _softmax(graph: Graph, op: tf.Operation, x: Cells) -> Cells:
    shifted = graph.apply("add", x, -graph.fold("maximum", x)[..., None])
    total = graph.fold("add", powers := graph.apply("exp", shifted))[..., None]
    if op.type == "Softmax":
        return graph.apply("divide", powers, total)
    return graph.apply("add", shifted, -graph.apply("log", total))


def _gather(graph: Graph, op: tf.Operation, x: Cells, positions: Cells, axis: Cells) -> Cells:
    index, batch = int(fixed(axis)) % x.ndim, op.get_attr("batch_dims")
    if is_constant(positions):
        return tf.gather(x, fixed(positions), axis=index, batch_dims=batch).numpy()
    if not batch and is_constant(x) and (known := graph.known(positions)):
        rounds = [decoded(x).take(each.astype(int), index) for each in known[1][0]]
        return graph.table(known[0], np.stack(rounds))
    if not batch and (picked := _picked(graph, x, positions, index)) is not None:
        return picked
    # Each channel has positions of its own, so every entry is looked at.
    batch += positions.ndim * (batch < 0)
    taken, after = positions.ndim - batch, x.ndim - index - 1
    rows = np.expand_dims(np.moveaxis(x, index, -1), tuple(range(index, index + taken)))
    shape = (*positions.shape[:batch], *[1] * (index - batch), *positions.shape[batch:])
    wanted = positions.reshape(*shape, *[1] * after, 1)
    hits = graph.apply("equal", wanted, encoded(np.arange(x.shape[index])))
    found = graph.fold("add", graph.apply("where", hits, rows, ZERO))
    # TensorFlow refuses a position that is out of range.
    return graph.apply("where", graph.fold("maximum", hits), found, NAN)


def _picked(graph: Graph, x: Cells, position: Cells, axis: int) -> Cells | None:
    """One slice at a place that a loop's counter decides, such as the row of a pivot."""
    known = graph.known(position) if position.size == 1 and x.size else None
    if known is None or not np.isin(places := known[1][0].ravel(), range(x.shape[axis])).all():
        return None
    slices = np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
    picked = graph.pick(slices, known[0], places.astype(int))
    return picked.reshape(*x.shape[:axis], *position.shape, *x.shape[axis + 1 :])


def _one_hot(graph: Graph, op: tf.Operation, x: Cells, depth: Cells, *values: Cells) -> Cells:
    hits = graph.apply("equal", x[..., None], encoded(np.arange(fixed(depth))))
    return np.moveaxis(graph.apply("where", hits, *values), -1, op.get_attr("axis"))


def _matmul(graph: Graph, op: tf.Operation, *factors: Cells) -> Cells:
    names = ("transpose_a", "transpose_b") if op.type == "MatMul" else ("adj_x", "adj_y")
    a, b = (x.mT if op.get_attr(name) else x for x, name in zip(factors, names, strict=True))
    return matmul(graph, a, b)


def _einsum(graph: Graph, op: tf.Operation, *factors: Cells) -> Cells:
    left, result = op.get_attr("equation").decode().split("->")
    terms = left.split(",")
    spans = [x.ndim - len(term.replace("...", "")) for term, x in zip(terms, factors, strict=True)]
    spare = "".join(x for x in "ABCDEFGHIJKLMNOPQRSTUVWXYZ" if x not in left)[: max(spans)]
    terms = [x.replace("...", spare[len(spare) - n :]) for x, n in zip(terms, spans, strict=True)]
    result = result.replace("...", spare)
    letters = result + "".join(sorted(set("".join(terms)) - set(result)))

    def spread(term: str, x: Cells) -> Cells:
        own = "".join(letter for letter in letters if letter in term)
        absent = tuple(i for i, letter in enumerate(letters) if letter not in term)
        return np.expand_dims(np.einsum(f"{term}->{own}", x), absent)

    product = reduce(partial(graph.apply, "multiply"), map(spread, terms, factors))
    return graph.fold("add", product.reshape(*product.shape[: len(result)], -1))


def _convolution(graph: Graph, op: tf.Operation, x: Cells, kernel: Cells) -> Cells:
    if op.get_attr("data_format") != b"NHWC" or op.get_attr("padding") == b"EXPLICIT":
        raise Unsupported("it has Conv2D only with the channels last, and with the usual paddings")
    if kernel.shape[2] != x.shape[3]:
        raise Unsupported("it has no Conv2D in groups")
    steps = op.get_attr("strides"), op.get_attr("dilations"), op.get_attr("padding")
    patches = tf.image.extract_patches(x, [1, *kernel.shape[:2], 1], *steps).numpy()
    return matmul(graph, patches, kernel.reshape(-1, kernel.shape[3]))


def _bias(graph: Graph, op: tf.Operation, x: Cells, bias: Cells) -> Cells:
    is_first = op.get_attr("data_format") == b"NCHW"
    return graph.apply("add", x, bias.reshape(-1, *[1] * (x.ndim - 2)) if is_first else bias)


def _select(graph: Graph, op: tf.Operation, condition: Cells, a: Cells, b: Cells) -> Cells:
    shape = condition.shape + (1,) * (a.ndim - condition.ndim)
    return graph.apply("where", condition.reshape(shape), a, b)


def _leaky_relu(graph: Graph, op: tf.Operation, x: Cells) -> Cells:
    scaled = graph.apply("multiply", x, encoded(op.get_attr("alpha")))
    return graph.apply("where", graph.apply("less", ZERO, x), x, scaled)


_FOLDS = {"Sum": "add", "Mean": "add", "Prod": "multiply", "All": "multiply"}
_FOLDS |= {"Max": "maximum", "Any": "maximum", "Min": "minimum"}
# Each takes the graph, the operation and its inputs.
_RULES: dict[str, Callable] = {
    **{name: partial(_reduction, formula) for name, formula in _FOLDS.items()},
    **dict.fromkeys(("BatchMatMul", "BatchMatMulV2", "BatchMatMulV3", "MatMul"), _matmul),
    **dict.fromkeys(("LogSoftmax", "Softmax"), _softmax),
    "ArgMax": lambda graph, op, x, axis: _first_greatest(graph, _last(x, fixed(axis))),
    "ArgMin": lambda graph, op, x, axis: _first_greatest(graph, -_last(x, fixed(axis))),
    "BiasAdd": _bias,
    "Cast": _cast,
    "ConcatV2": lambda graph, op, *inputs: np.concatenate(inputs[:-1], fixed(inputs[-1])),
    "Const": lambda graph, op: encoded(tf.make_ndarray(op.get_attr("value"))),
    "Conv2D": _convolution,
    "Cumprod": partial(_running, "multiply"),
    "Cumsum": partial(_running, "add"),
    "Einsum": _einsum,
    "ExpandDims": lambda graph, op, x, axis: np.expand_dims(x, fixed(axis).item()),
    "FloorDiv": _floor_quotient,
    "GatherV2": _gather,
    "LeakyRelu": _leaky_relu,
    "OneHot": _one_hot,
    "OnesLike": lambda graph, op, x: np.full(x.shape, ONE),
    "Pack": lambda graph, op, *inputs: np.stack(inputs, op.get_attr("axis")),
    "Rank": lambda graph, op, x: encoded(x.ndim),
    "Reshape": lambda graph, op, x, shape: x.reshape(fixed(shape)),
    "Select": _select,
    "Shape": lambda graph, op, x: encoded(x.shape),
    "Size": lambda graph, op, x: encoded(x.size),
    "Split": lambda graph, op, axis, x: np.split(x, op.get_attr("num_split"), int(fixed(axis))),
    "Squeeze": lambda graph, op, x: x.squeeze(tuple(op.get_attr("squeeze_dims")) or None),
    "TopKV2": _top,
    "Transpose": lambda graph, op, x, order: x.transpose(fixed(order)),
    "Unpack": lambda graph, op, x: list(np.moveaxis(x, op.get_attr("axis"), 0)),
    "ZerosLike": lambda graph, op, x: np.full(x.shape, ZERO),
}
