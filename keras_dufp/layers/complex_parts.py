"""Between Keras's real layers and our complex ones."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.layers.state import ComplexInputLayer, FullPrecisionLayer, complex_type


@keras.saving.register_keras_serializable("keras_dufp")
class ToComplex(FullPrecisionLayer):
    """Joins the real and the imaginary part on a last axis: real `[..., 2]` to complex `[...]`."""

    def call(self, parts: tf.Tensor) -> tf.Tensor:
        self._check(parts)
        parts = tf.cast(parts, self.real_dtype)
        return tf.complex(parts[..., 0], parts[..., 1])

    def compute_output_shape(self, parts_shape: tuple) -> tuple:
        return tuple(parts_shape[:-1])

    def compute_output_spec(self, parts: Any) -> keras.KerasTensor:
        self._check(parts)
        return keras.KerasTensor(parts.shape[:-1], complex_type(self.real_dtype))

    def _check(self, parts: Any) -> None:
        dtype = tf.as_dtype(parts.dtype)
        if dtype.is_complex or tuple(parts.shape[-1:]) != (2,):
            raise ValueError(
                "ToComplex needs real values with a last axis of 2. "
                f"Received: {dtype.name} of shape {tuple(parts.shape)}"
            )


@keras.saving.register_keras_serializable("keras_dufp")
class ToReal(ComplexInputLayer):
    """Undoes `ToComplex`: complex `[...]` to real `[..., 2]`, which Keras's own layers can take."""

    def call(self, values: tf.Tensor) -> tf.Tensor:
        self._check(values)
        return tf.cast(tf.stack([tf.math.real(values), tf.math.imag(values)], -1), self.real_dtype)

    def compute_output_shape(self, values_shape: tuple) -> tuple:
        return (*values_shape, 2)

    def compute_output_spec(self, values: Any) -> keras.KerasTensor:
        self._check(values)
        return keras.KerasTensor((*values.shape, 2), self.real_dtype)

    def _check(self, values: Any) -> None:
        if not (dtype := tf.as_dtype(values.dtype)).is_complex:
            raise ValueError(
                "ToReal needs complex values; a `keras.Input` needs dtype='complex64'. "
                f"Received: dtype {dtype.name}"
            )
