"""A problem's arrays as tensors of their full shapes."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.downlink.parameters import AXES, TABLE, Keywords, trailing_shape

# It stands for infinity, which would not survive a product with 0.
NO_BOUND = 1e30


def entries_of(problem: Keywords, dtype: tf.DType) -> dict[str, tf.Tensor]:
    """Each parameter with the channel's batch axes. `dtype` is the real type."""
    values = {name: x for name, x in problem.items() if name in AXES}
    if (size := problem.get("user_antennas", 1)) > 1:
        values["stream_mask"] = np.arange(size) < np.array(problem.get("streams", size))[..., None]
    if "total_streams" in problem:
        values["stream_limit"] = np.asarray(problem["total_streams"])
    zeros = tf.zeros(tf.shape(problem["channel"])[:-2], dtype)

    def full(name: str, value: Any) -> tf.Tensor:
        # Adding zeros broadcasts in every export format.
        shape = trailing_shape(name, problem)
        spread = zeros[(..., *[None] * len(shape))] + tf.zeros(shape, dtype)
        if TABLE[name].check == "bound":
            return tf.minimum(as_real(value, dtype), NO_BOUND) + spread
        if not TABLE[name].is_complex:
            return as_real(value, dtype) + spread
        parts = (part(tf.convert_to_tensor(value)) for part in (tf.math.real, tf.math.imag))
        return tf.complex(*(tf.cast(x, dtype) + spread for x in parts))

    return {name: full(name, x) for name, x in values.items()}


def as_real(value: Any, dtype: tf.DType) -> tf.Tensor:
    """Convert to `dtype` without a detour through float32."""
    if isinstance(value, np.ndarray):
        return tf.constant(value.astype(dtype.as_numpy_dtype))
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype)
