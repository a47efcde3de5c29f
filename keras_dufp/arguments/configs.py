"""Arrays and TensorFlow Probability objects as JSON, for the configs of error models.

Only classes of three known namespaces are ever made again, so loading runs no foreign code.
"""

import base64
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.arguments.distributions import import_tfp


def encode(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, tf.DType) or (isinstance(value, type) and issubclass(value, np.generic)):
        return {"kind": "dtype", "name": tf.as_dtype(value).name}
    if isinstance(value, np.ndarray | np.generic | tf.Tensor | tf.Variable):
        array = np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("<"))
        data = base64.b64encode(array.tobytes()).decode()
        return {"kind": "array", "type": array.dtype.str, "shape": list(array.shape), "data": data}
    for kind, (namespace, base) in _namespaces().items():
        name = type(value).__name__
        if issubclass(type(value), base) and issubclass(type(value), getattr(namespace, name, ())):
            defaults = inspect.signature(type(value).__init__).parameters
            parameters = {
                key: encode(item)
                for key, item in value.parameters.items()
                if key not in defaults or item is not defaults[key].default
            }
            return {"kind": kind, "name": name, "parameters": parameters}
    raise ValueError(
        "An `error_model` can be saved only if it is made of numbers and of TensorFlow "
        f"Probability's own classes; use `save_weights`. Received: {value!r:.80}"
    )


def decode(config: Any) -> Any:
    if isinstance(config, list | tuple):
        return [decode(item) for item in config]
    if not isinstance(config, Mapping):
        return config
    if config["kind"] == "dtype":
        return tf.as_dtype(config["name"])
    if config["kind"] == "array":
        flat = np.frombuffer(base64.b64decode(config["data"]), config["type"])
        return flat.reshape(config["shape"]).copy()
    namespace, base = _namespaces()[config["kind"]]
    made_by = getattr(namespace, config["name"], None)
    if not (isinstance(made_by, type) and issubclass(made_by, base)):
        raise ValueError(f"The saved `error_model` names no {config['kind']}: {config['name']!r}")
    return made_by(**{key: decode(item) for key, item in config["parameters"].items()})


def _namespaces() -> dict[str, tuple[Any, Any]]:
    tfp = import_tfp()
    return {
        "distribution": (tfp.distributions, tfp.distributions.Distribution),
        "bijector": (tfp.bijectors, tfp.bijectors.Bijector),
        "operator": (tf.linalg, tf.linalg.LinearOperator),
    }
