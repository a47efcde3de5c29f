"""Sample weights and masks for losses and metrics whose inputs have axes such as time steps."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra.private import KERAS_MASK

_kept_axes = ContextVar("kept_axes", default=1)


def per_sample(values: tf.Tensor) -> tf.Tensor:
    """Average over all axes but the first, and but those that weights or a mask tell apart."""
    return tf.reduce_mean(values, list(range(_kept_axes.get(), values.shape.rank)))


def weighted(
    values_of: Callable[[], tf.Tensor], inputs: tuple, sample_weight: Any
) -> tuple[tf.Tensor, tf.Tensor | None, tf.Tensor | None]:
    """The values, their weights, and the mask of any of the `inputs`, all of one shape."""
    masks = [x for x in (getattr(y, KERAS_MASK, None) for y in inputs) if x is not None]
    factors = [tf.convert_to_tensor(x) for x in (sample_weight, *masks) if x is not None]
    ranks = (x.shape.rank - (x.shape[1:] == [1]) for x in factors)
    token = _kept_axes.set(max([1, *ranks]))
    try:
        values = tf.convert_to_tensor(values_of())
    finally:
        _kept_axes.reset(token)

    def spread(x: Any) -> tf.Tensor:
        x = tf.cast(x, values.dtype)
        x = tf.squeeze(x, -1) if x.shape.rank == values.shape.rank + 1 and x.shape[-1] == 1 else x
        if x.shape.rank > values.shape.rank:
            raise ValueError(
                f"`sample_weight` and masks must fit values of shape {values.shape}. "
                f"Received: shape {x.shape}"
            )
        return x[(..., *[None] * (values.shape.rank - x.shape.rank))] + tf.zeros_like(values)

    mask = tf.reduce_min([spread(x) for x in masks], 0) > 0 if masks else None
    return values, None if sample_weight is None else spread(sample_weight), mask


class _Given(keras.losses.Loss):
    def call(self, y_true: Any, y_pred: tf.Tensor) -> tf.Tensor:
        return y_pred


def reduced(loss: keras.losses.Loss, y_true: Any, y_pred: Any, sample_weight: Any) -> tf.Tensor:
    """`loss.call`, weighted and reduced by Keras. Its own `__call__` would cast inputs to real."""
    values, weights, mask = weighted(
        lambda: loss.call(y_true, y_pred), (y_true, y_pred), sample_weight
    )
    if mask is not None:
        setattr(values := tf.identity(values), KERAS_MASK, mask)
    return _Given(reduction=loss.reduction, dtype=values.dtype.name)(0.0, values, weights)
