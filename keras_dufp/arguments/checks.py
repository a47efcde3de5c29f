"""Argument checks. They run in Python at the boundary, because XLA drops assertions."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments.torch_tensors import is_torch, to_numpy
from keras_dufp.downlink.parameters import TABLE

# Powers and their ratios must stay inside the range of float32.
_SMALLEST, _LARGEST = 1e-30, 1e30
_MUST_BE_POSITIVE = ("alpha", *(name for name, row in TABLE.items() if row.check == "positive"))
# Asking TensorFlow about these would take longer than checking them.
_PLAIN = (np.ndarray, float, int)


def as_array(name: str, value: Any) -> np.ndarray | tf.Tensor:
    """A tensor for TensorFlow's tensors and variables, and a numeric NumPy array for all else."""
    if not isinstance(value, _PLAIN) and _holds(value, is_torch):
        value = tf.nest.map_structure(lambda x: to_numpy(name, x) if is_torch(x) else x, value)
    if not isinstance(value, _PLAIN) and tf.is_tensor(value):
        return tf.convert_to_tensor(value)
    if isinstance(value, keras.KerasTensor):
        raise ValueError(
            f"`{name}` is a symbolic Keras tensor, which only layers take. In a functional model, "
            "use the layer `Beamform` in place of `beamform`, and score with `RateLoss`."
        )
    if isinstance(value, list | tuple) and _holds(value, tf.is_tensor):
        # NumPy would copy the values, and lose their gradients.
        return tf.convert_to_tensor(tf.nest.map_structure(_as_entry, value))
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty((), object)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"`{name}` must be a number or an array. Received: {name}={value!r:.80}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _holds(value: Any, is_wanted: Callable[[Any], bool]) -> bool:
    return any(not isinstance(x, _PLAIN) and is_wanted(x) for x in tf.nest.flatten(value))


def _as_entry(x: Any) -> Any:
    return tf.convert_to_tensor(x) if tf.is_tensor(x) else x


def check_fixed(name: str, value: Any) -> None:
    """Refuse what would be copied once, and then neither trained nor read again."""
    changing = (tf.Variable, keras.Variable, keras.KerasTensor)
    if _holds(value, lambda x: isinstance(x, changing) or tf.is_symbolic_tensor(x)):
        raise ValueError(
            f"`{name}` is fixed when this object is made, so it cannot be a variable or a symbolic "
            f"tensor. Give its value. A link parameter that changes goes into each call instead: "
            f"`Beamform()(H, weights=w)`, or `model({{'channel': H, 'weights': w}})`."
        )


def known_value(x: np.ndarray | tf.Tensor) -> np.ndarray | None:
    """The entries of `x`, or None while it is being traced."""
    if type(x) is np.ndarray:
        return x
    return None if tf.is_symbolic_tensor(x) else np.asarray(x)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least}. Received: {name}={value!r}"
        )
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}. Received: {name}={value!r}")
    return value


def check_seed(seed: Any) -> int:
    if check_count("seed", seed, least=0) >= 2**31:
        raise ValueError(f"`seed` must be under 2**31. Received: seed={seed!r}")
    return int(seed)


def check_number(name: str, value: Any, least: float = -math.inf) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and float(value) >= least):
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"`{name}` must be a finite number{bound}. Received: {name}={value!r}")
    return float(value)


def check_gamma(gamma: Any) -> float:
    if not (isinstance(gamma, numbers.Real) and 0 < float(gamma) < 1):
        raise ValueError(f"`gamma` must lie strictly between 0 and 1. Received: gamma={gamma!r}")
    return float(gamma)


def quantile_rank(gamma: float, num_draws: int) -> int:
    """`ceil(gamma * num_draws)`, counted from 1, if there are enough draws for it."""
    # The margin keeps 0.07 * 100, which is a little over 7 in floating point, at 7.
    if gamma * num_draws < 1 - 1e-9:
        raise ValueError(
            f"`num_draws` must be at least {math.ceil(1 / gamma - 1e-9)} for gamma={gamma}. "
            f"Received: num_draws={num_draws}"
        )
    return math.ceil(gamma * num_draws - 1e-9)


def check_finite(name: str, values: np.ndarray) -> None:
    # NumPy tests the parts four times as fast as complex numbers.
    is_flat = values.ndim and values.flags.c_contiguous
    if not np.isfinite(values.view(values.real.dtype) if is_flat else values).all():
        raise ValueError(f"`{name}` must be finite. {first_of(name, values, ~np.isfinite(values))}")


def check_matrices(name: str, value: Any, least_rank: int = 2) -> np.ndarray | tf.Tensor:
    """Check channels or beamformers, complex `[..., L, K]`."""
    array = as_array(name, value)
    is_plain = isinstance(array, np.ndarray) and array.dtype.char in "FD"
    if not (is_plain and array.size and array.ndim >= least_rank):
        check_matrix_spec(name, array.shape, array.dtype, least_rank)
    if (values := known_value(array)) is not None:
        check_finite(name, values)
    return array


def check_matrix_spec(name: str, shape: Any, dtype: Any, least_rank: int = 2) -> None:
    shape, dtype = tf.TensorShape(shape), tf.as_dtype(dtype)
    if shape.rank is None or shape.rank < least_rank:
        axes = "[..., L, K]" if least_rank == 2 else "[n, ..., L, K]"
        raise ValueError(f"`{name}` must have the shape {axes}. Received: shape {shape}")
    if 0 in shape.as_list():
        raise ValueError(f"`{name}` must not be empty. Received: shape {shape}")
    if not dtype.is_complex:
        raise ValueError(
            f"`{name}` must be complex64 or complex128. Keras casts the arguments of a plain loss "
            "function to real, so use `RateLoss`; after a real layer use `ToComplex`; and a "
            f"`keras.Input` needs dtype='complex64'. Received: dtype {dtype.name}"
        )


def check_like_channel(name: str, value: Any, channel: Any) -> np.ndarray | tf.Tensor:
    array = check_matrices(name, value)
    if not tf.TensorShape(array.shape).is_compatible_with(channel.shape):
        raise ValueError(
            f"`{name}` must have the shape of H, {tuple(channel.shape)}. "
            f"Received: shape {tuple(array.shape)}"
        )
    return array


def check_parameter(name: str, value: Any) -> np.ndarray | tf.Tensor:
    """Check a power, a noise, a variance or weights, in linear units."""
    least = _SMALLEST if name in _MUST_BE_POSITIVE else 0
    if isinstance(value, float) and least <= value <= _LARGEST:
        return np.asarray(value)
    array = as_array(name, value)
    if array.dtype.kind == "c" if isinstance(array, np.ndarray) else array.dtype.is_complex:
        raise ValueError(f"`{name}` must be real. Received: dtype {array.dtype.name}")
    if (values := known_value(array)) is None:
        return array
    values = values.astype(float)
    if not (usable := (values >= least) & (values <= _LARGEST)).all():
        sign = "positive" if least else "non-negative"
        raise ValueError(
            f"`{name}` must be {sign} and finite ({least:g} to {_LARGEST:g}), in linear units. "
            + first_of(name, values, ~usable)
        )
    return array


def parameter_config(name: str, value: Any) -> float | list:
    """Check a parameter that is fixed when a layer is made, and give it as JSON holds it."""
    check_fixed(name, value)
    return np.asarray(check_parameter(name, value), float).tolist()


def check_broadcast(name: str, shape: Any, target: Any, axes: str, hint: str = "") -> None:
    shape, target = tuple(shape), tuple(target)
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(a not in (1, b) and None not in (a, b) for a, b in pairs):
        raise ValueError(
            f"`{name}` must broadcast to {axes} = {target}{hint}. Received: {name} of shape {shape}"
        )


def first_of(name: str, values: np.ndarray, bad: np.ndarray) -> str:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"Received: {name}={values[index]}" + (f" at index {index}" if index else "")
