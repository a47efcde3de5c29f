"""Sample weights and masks for losses and metrics whose inputs have axes such as time steps."""

from collections.abc import Callable
from typing import Any, Self

import keras
import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.private import KERAS_MASK


def averaged(values: tf.Tensor, kept_axes: int) -> tf.Tensor:
    return tf.reduce_mean(values, list(range(kept_axes, values.shape.rank)))


def weighted(
    values_of: Callable[[int], tf.Tensor], inputs: tuple, sample_weight: Any
) -> tuple[tf.Tensor, tf.Tensor | None, tf.Tensor | None]:
    """The values, their weights, and the mask of any of the `inputs`, all of one shape.

    `values_of` gets the number of leading axes that weights or a mask tell apart.
    """
    refuse_fork()
    masks = [x for x in (getattr(y, KERAS_MASK, None) for y in inputs) if x is not None]
    factors = [tf.convert_to_tensor(x) for x in (sample_weight, *masks) if x is not None]
    ranks = (x.shape.rank - (x.shape[1:] == [1]) for x in factors)
    values = tf.convert_to_tensor(values_of(max([1, *ranks])))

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


class SampleLoss(keras.losses.Loss):
    """Its `call` gives one value for each entry of the first `kept_axes`."""

    kept_axes = 1

    def changed(self, **attributes: Any) -> Self:
        """A shallow copy. Keras's own goes through the config, which a subclass may not have."""
        loss = object.__new__(type(self))
        loss.__dict__ = vars(self) | attributes
        return loss

    def reduced(self, y_true: Any, y_pred: Any, sample_weight: Any) -> tf.Tensor:
        """`call`, weighted and reduced by Keras. Its own `__call__` would cast inputs to real."""

        def values_of(kept_axes: int) -> tf.Tensor:
            loss = self if kept_axes == self.kept_axes else self.changed(kept_axes=kept_axes)
            return loss.call(y_true, y_pred)

        values, weights, mask = weighted(values_of, (y_true, y_pred), sample_weight)
        if mask is not None:
            setattr(values := tf.identity(values), KERAS_MASK, mask)
        given = FunctionLoss(lambda _, x: x, reduction=self.reduction, dtype=values.dtype.name)
        return given(0.0, values, weights)


class FunctionLoss(keras.losses.Loss):
    def __init__(self, function: Callable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._function = function

    def call(self, y_true: Any, y_pred: tf.Tensor) -> tf.Tensor:
        return self._function(y_true, y_pred)
