"""Imported first: it stops with one line if Keras runs on another back end."""

import os


def _refusal(backend: str) -> ImportError:
    return ImportError(
        f"keras-dufp needs Keras on TensorFlow, not on {backend}: set KERAS_BACKEND=tensorflow."
    )


if (_chosen := os.environ.get("KERAS_BACKEND") or "tensorflow") != "tensorflow":
    raise _refusal(_chosen)
try:
    import keras
except ModuleNotFoundError as error:
    # Keras's own settings file may name a back end that is not installed.
    if error.name not in ("jax", "torch", "openvino"):
        raise
    raise _refusal(error.name) from None
if keras.backend.backend() != "tensorflow":
    raise _refusal(keras.backend.backend())
