"""The labels of our models, which only `RateLoss` reads."""

import functools
import inspect
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks
from keras_dufp.arguments.link_keywords import as_dict
from keras_dufp.scores.rate_loss import RateLoss


def or_placeholder(labels: Any, sample_weight: Any) -> Any:
    """Keras drops sample weights that come without labels, so booleans stand for none."""
    if labels is not None or sample_weight is None:
        return labels
    if tf.is_tensor(sample_weight):
        return tf.zeros_like(sample_weight, tf.bool)
    return np.zeros(len(sample_weight), bool)


def are_given(labels: Any) -> bool:
    return labels is not None and getattr(labels, "dtype", None) != tf.bool


def _are_channels(labels: Any) -> bool:
    dtype = getattr(labels, "dtype", None)
    return dtype.is_complex if isinstance(dtype, tf.DType) else getattr(dtype, "kind", "") == "c"


def checked(loss: Any, x: Any, labels: Any) -> Any:
    """Refuse true channels that are unusable, or would go unused.

    Data that comes in batches is checked as it is read, so use the `x` that this returns.
    """

    def passed(batch: Any) -> Any:
        _check(loss, *keras.utils.unpack_x_y_sample_weight(batch)[:2])
        return batch

    def passed_in_graph(inputs: Any, labels: tf.Tensor, *rest: Any) -> tuple:
        arrays = [as_dict(inputs)["channel"], labels]
        with tf.control_dependencies(
            [tf.numpy_function(functools.partial(_check, loss), arrays, [])]
        ):
            return inputs, tf.identity(labels), *rest

    if isinstance(x, tf.data.Dataset):
        has_channels = _are_channels(keras.utils.unpack_x_y_sample_weight(x.element_spec)[1])
        return (
            x.map(tf.autograph.experimental.do_not_convert(passed_in_graph)) if has_channels else x
        )
    if inspect.isgenerator(x):
        return (passed(batch) for batch in x)
    passed(x[0] if isinstance(x, keras.utils.PyDataset) else (x, labels))
    return x


def _check(loss: Any, inputs: Any, labels: Any) -> None:
    if isinstance(loss, RateLoss) and are_given(labels):
        checks.check_matrices("y", labels, least_rank=3)
    elif _are_channels(labels) and not _are_equal(as_dict(inputs)["channel"], labels):
        raise ValueError(
            "The labels are channels that differ from the input, but this loss does not read them: "
            "it draws errors about the input. To train on the true channels, compile the model "
            "with `RateLoss`; or else leave the labels out."
        )


def _are_equal(channels: Any, labels: Any) -> bool:
    # Labels in another precision are still the same channels.
    return np.shape(channels) == np.shape(labels) and np.allclose(channels, labels, 1e-6, 0)
