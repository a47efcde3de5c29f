"""The functions that an export offers."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands, exporting
from keras_dufp.algebra.one_group import one_group_of
from keras_dufp.algebra.tracing import for_runtime
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.export import blame, signature
from keras_dufp.export.signature import CHANNEL
from keras_dufp.export.subject import Subject

Parts = dict[str, tf.Tensor]

# A default in a SavedModel must be a number.
_LEFT_OUT = -1.0


def serve_real(
    subject: Subject, rounds: bool, jit_compile: bool = False, bands: Bands | None = None
) -> Any:
    """The model's call from real tensors to real tensors, traced for any batch.

    Args:
        rounds: Whether the runtime may round the factors of float32 products, as on a GPU.
        bands: The carrier, if `subject` takes one of its groups.
    """
    variables = [*subject.model.variables, *subject.model.metrics_variables]
    values = [variable.numpy() for variable in variables]

    def solve(parts: Parts) -> Parts:
        blame.label_scopes(subject.layers)
        # As constants, the weights live as long as a loaded function, even without its module.
        constants = list(zip(variables, map(tf.constant, values), strict=True))
        with exporting(), for_runtime(rounds), one_group_of(bands), keras.StatelessScope(constants):
            return signature.split(subject(signature.join(subject.inputs, parts)))

    return traced(solve, signature.real_specs(subject.inputs), jit_compile=jit_compile)


def serve(subject: Subject, real_function: Callable[..., Parts]) -> Any:
    """The complex form of `serve_real`. Link parameters broadcast, and default to the model's."""

    def solve(values: Parts) -> Any:
        count = tf.shape(next(iter(values.values())))[0]
        link = {
            x: tf.broadcast_to(values[x], [count, *subject.inputs[x].shape[1:]]) for x in defaults
        }
        if subject.has_share:
            link["error_variance"] = _or_share(subject, values[CHANNEL], link["error_variance"])
        outputs = signature.join(subject.outputs, real_function(**signature.split(values | link)))
        return outputs if len(outputs) > 1 else outputs.popitem()[1]

    # The first input gives the batch size, so it has no default.
    names = [name for name in list(subject.inputs)[1:] if name in subject.defaults]
    defaults = {
        name: _default(subject.defaults[name], subject.inputs[name].dtype) for name in names
    }
    defaults |= {"error_variance": _LEFT_OUT} if subject.has_share else {}
    specs = [
        tf.TensorSpec(None if name in defaults else spec.shape, spec.dtype, name)
        for name, spec in subject.inputs.items()
    ]
    return traced(solve, specs, defaults)


def _or_share(subject: Subject, channel: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """Where it is left out, the variance that the model's `nmse` gives."""
    with exporting():
        own = link_of(subject.model.problem(channel), tf.float32).variances()
    if variance.shape.rank > 2 and variance.shape[1] == 1:
        own = tf.reduce_max(own, 1, keepdims=True)
    return tf.where(variance == _LEFT_OUT, own, variance)


def _default(value: np.ndarray, dtype: tf.DType) -> Any:
    """A SavedModel holds complex defaults only as arrays."""
    return np.asarray(value, "complex64") if dtype.is_complex else np.asarray(value, float).tolist()


def traced(
    function: Callable[[Parts], Any],
    specs: list[tf.TensorSpec],
    defaults: Mapping[str, Any] | None = None,
    jit_compile: bool | None = None,
) -> Any:
    """A `tf.function` with an argument for each spec, which hands them to `function` by name."""
    names = [spec.name for spec in specs]

    def endpoint(*arguments: tf.Tensor) -> Any:
        return function(dict(zip(names, arguments, strict=True)))

    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    endpoint.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, kind, default=(defaults or {}).get(name, empty)) for name in names]
    )
    result = tf.function(endpoint, specs, autograph=False, jit_compile=jit_compile)
    result.get_concrete_function()
    return result
