"""Rewrites complex operations as real ones, since ONNX and LiteRT have next to none."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_dufp.export import pairs
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.pairs import Pair
from keras_dufp.export.rewriting import Rule, copy

# These act on the real parts and on the imaginary parts alike.
_PARTWISE = """
    Add AddN AddV2 BiasAdd Cumsum Mean Neg Sub Sum ZerosLike
    BroadcastTo ConcatV2 EnsureShape ExpandDims Fill GatherNd GatherV2 MirrorPad Pack Pad PadV2
    Reshape ReverseV2 Roll ScatterNd Select SelectV2 Slice Split SplitV Squeeze StridedSlice
    TensorScatterAdd TensorScatterUpdate Tile Transpose Unpack
    Diag DiagPart MatrixBandPart MatrixDiagPartV3 MatrixDiagV3 MatrixSetDiagV3 OneHot
"""

_FORMULAS: dict[str, Callable] = {
    "Angle": pairs.angle,
    "Complex": pairs.from_parts,
    "ComplexAbs": pairs.magnitude,
    "Conj": pairs.conjugate,
    "Div": pairs.quotient,
    "DivNoNan": pairs.quotient_or_zero,
    "Equal": pairs.equal,
    "Exp": pairs.exp,
    "Imag": lambda z: z.imag,
    "Log": pairs.log,
    "Mul": pairs.product,
    "NotEqual": lambda a, b: ~pairs.equal(a, b),
    "OnesLike": lambda z: pairs.from_real(tf.ones_like(z.real)),
    "Pow": pairs.power,
    "Real": lambda z: z.real,
    "RealDiv": pairs.quotient,
    "Reciprocal": pairs.reciprocal,
    "Rsqrt": lambda z: pairs.reciprocal(pairs.sqrt(z)),
    "Sign": pairs.sign,
    "Sqrt": pairs.sqrt,
    "Square": lambda z: pairs.product(z, z),
}


def is_complex(op: tf.Operation) -> bool:
    return any(x.dtype.is_complex for x in (*op.inputs, *op.outputs))


def without_complex(op: tf.Operation, *inputs: Any) -> Any:
    """The rule that stands for each complex tensor with a `Pair`."""
    if not is_complex(op):
        return copy(op, *inputs)
    if op.type in _FORMULAS:
        return _FORMULAS[op.type](*inputs)
    if op.type in _RULES:
        return _RULES[op.type](op, *inputs)
    raise ExportFailure(f"it has no complex {op.type}", f"{tf.get_current_name_scope()}/")


def _partwise(op: tf.Operation, *inputs: Any) -> list[Pair]:
    real, imag = (
        copy(op, *(x[part] if isinstance(x, Pair) else x for x in inputs)) for part in (0, 1)
    )
    return list(map(Pair, real, imag))


def _cast(op: tf.Operation, x: Any) -> Any:
    dtype = op.outputs[0].dtype
    if not dtype.is_complex:
        return tf.cast(x.real, dtype)
    if isinstance(x, Pair):
        return Pair(*(tf.cast(part, dtype.real_dtype) for part in x))
    return pairs.from_real(tf.cast(x, dtype.real_dtype))


def _bilinear(op: tf.Operation, *factors: Pair) -> Pair:
    if len(factors) == 1:
        return _partwise(op, *factors)[0]
    adjoints = (name in op.node_def.attr and op.get_attr(name) for name in ("adj_x", "adj_y"))
    a, b = (pairs.conjugate(z) if flag else z for z, flag in zip(factors, adjoints, strict=True))
    return pairs.product(a, b, lambda x, y: copy(op, x, y)[0])


def _conjugate_transpose(op: tf.Operation, z: Pair, order: tf.Tensor) -> Pair:
    return pairs.conjugate(Pair(*(tf.transpose(part, order) for part in z)))


_RULES: dict[str, Rule] = {
    **dict.fromkeys(_PARTWISE.split(), _partwise),
    **dict.fromkeys(("BatchMatMulV2", "BatchMatMulV3", "Einsum", "MatMul"), _bilinear),
    **dict.fromkeys(("Rank", "Shape", "Size"), lambda op, z: copy(op, z.real)),
    "Cast": _cast,
    "ConjugateTranspose": _conjugate_transpose,
    "Const": lambda op: pairs.constant(tf.make_ndarray(op.get_attr("value"))),
}
