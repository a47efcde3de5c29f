"""TensorFlow's integer arithmetic, on the floats that hold the integers."""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.nodes import NAN, ONE, ZERO, Cells, encoded

# From here on, float32 skips whole numbers.
_EXACT_BELOW = 2**24
# These can leave the range of their type, or of exact floats.
_GROWING = """
    Abs Add AddN AddV2 BatchMatMul BatchMatMulV2 BatchMatMulV3 BiasAdd Cast Conv2D Cumprod Cumsum
    Einsum FloorDiv MatMul Mul Neg Pow Prod Square SquaredDifference Sub Sum
""".split()  # noqa: SIM905


def in_range(graph: Graph, op: tf.Operation, x: Cells | list[Cells]) -> Cells | list[Cells]:
    """The result of `op`. Short integers wrap around, and one that is not exact becomes NaN."""
    dtype = op.outputs[0].dtype
    if isinstance(x, list) or not (dtype.is_integer and op.type in _GROWING):
        return x
    if (span := 2 ** (8 * dtype.size)) > _EXACT_BELOW:
        # Shapes are known, and may hold the greatest integer for "to the end".
        return x if graph.known(x) else _exact(graph.apply, x, dtype.is_unsigned)
    f, least = graph.apply, encoded(dtype.min)
    return f("add", floor_remainder(f, f("add", _exact(f, x), -least), encoded(span)), least)


def _exact(f: Callable, x: Cells, is_unsigned: bool = False) -> Cells:
    """NaN where `x` is too large. A negative number without a sign stands for such a one."""
    x = f("where", f("less", x, ZERO), NAN, x) if is_unsigned else x
    return f("where", f("less", f("abs", x), encoded(_EXACT_BELOW)), x, NAN)


def mean(f: Callable, total: Cells, count: Cells) -> Cells:
    """TensorFlow rounds it towards 0."""
    return _truncated_quotient(f, _exact(f, total), count)


def _truncated_quotient(f: Callable, a: Cells, b: Cells) -> Cells:
    return f("exact_divide", f("add", a, -f("fmod", a, b)), b)


def floor_quotient(f: Callable, a: Cells, b: Cells) -> Cells:
    return f("add", _truncated_quotient(f, a, b), -_is_opposed(f, f("fmod", a, b), b))


def floor_remainder(f: Callable, a: Cells, b: Cells) -> Cells:
    """It has the sign of `b`. This holds for floats too."""
    rest = f("fmod", a, b)
    return f("where", _is_opposed(f, rest, b), f("add", rest, b), rest)


def _is_opposed(f: Callable, rest: Cells, b: Cells) -> Cells:
    sign = f("where", f("less", b, ZERO), -ONE, ONE)
    return f("less", f("multiply", rest, sign), ZERO)
