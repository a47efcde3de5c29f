"""The names, shapes and types of what an export takes and gives."""

import keyword
import re
from collections.abc import Iterable, Mapping
from typing import Any

import tensorflow as tf

# The inputs or the outputs of an export, in order and by name. The batch's length is None.
Specs = Mapping[str, tf.TensorSpec]

CHANNEL, BEAMFORMER, SHORTFALL = "channel", "beamformer", "shortfall"
# A SavedModel's. TensorFlow Serving calls the first, and has XLA off unless it is told otherwise.
PLAIN_SIGNATURE, XLA_SIGNATURE = "serving_default", "serving_xla"


def carried_type(dtype: Any) -> tf.DType:
    """Exports take and give single precision, whatever the model computes in."""
    dtype = tf.as_dtype(dtype)
    if dtype.is_complex or dtype.is_floating:
        return tf.complex64 if dtype.is_complex else tf.float32
    if not (dtype.is_integer or dtype.is_bool):
        raise ValueError(f"An export takes and gives numbers alone. Received: {dtype.name}")
    return dtype


def names_in(nest: Any, stem: str) -> list[str]:
    """For each leaf, in the order of `tf.nest.flatten`: its keys, or `stem` and its position."""

    def paths(x: Any, path: tuple) -> Iterable[tuple]:
        if not tf.nest.is_nested(x):
            return [path or (stem,)]
        if isinstance(x, Mapping):
            return [leaf for key in sorted(x) for leaf in paths(x[key], (*path, key))]
        return [leaf for i, each in enumerate(x) for leaf in paths(each, (*(path or (stem,)), i))]

    return [identifier("_".join(map(str, path))) for path in paths(nest, ())]


def identifier(name: str) -> str:
    """A name that an argument can have."""
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return name if name[:1].isalpha() and not keyword.iskeyword(name) else f"x_{name}"


def check_distinct(entries: Iterable[tuple[str, tf.DType]]) -> None:
    """Inputs and outputs share one set of names in ONNX."""
    parts = [part for name, dtype in entries for part in _part_names(name, dtype)]
    if repeated := sorted({part for part in parts if parts.count(part) > 1}):
        raise ValueError(
            f"An export's inputs and outputs need different names, but {repeated} stand twice. "
            "Rename them, or if the model gives a state, end it with Readout('beamformer')."
        )


def real_specs(specs: Specs) -> list[tf.TensorSpec]:
    """The same entries for `serve_real`, in which a complex one is two."""
    return [
        tf.TensorSpec(spec.shape, spec.dtype.real_dtype, part)
        for name, spec in specs.items()
        for part in _part_names(name, spec.dtype)
    ]


def split(values: Mapping[str, Any]) -> dict[str, tf.Tensor]:
    """The entries, with `_real` and `_imag` for each complex one."""
    parts: dict[str, tf.Tensor] = {}
    for name, value in values.items():
        x = tf.convert_to_tensor(value)
        pieces = (tf.math.real(x), tf.math.imag(x)) if x.dtype.is_complex else (x,)
        parts |= zip(_part_names(name, x.dtype), pieces, strict=True)
    return parts


def join(specs: Mapping[str, Any], parts: Mapping[str, Any]) -> dict[str, tf.Tensor]:
    """Undoes `split`. Of `specs`, only the names and the types count."""
    values = {}
    for name, spec in specs.items():
        pieces = [parts[part] for part in _part_names(name, tf.as_dtype(spec.dtype))]
        values[name] = tf.complex(*pieces) if len(pieces) == 2 else tf.convert_to_tensor(pieces[0])
    return values


def _part_names(name: str, dtype: tf.DType) -> tuple[str, ...]:
    return (f"{name}_real", f"{name}_imag") if dtype.is_complex else (name,)
