"""Prepares the inputs of `fit`, `evaluate` and `predict`."""

from collections.abc import Collection, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments.link_keywords import ARRAYS, as_dict
from keras_dufp.downlink.parameters import AXES, TABLE
from keras_dufp.models.training import labels


def per_sample_inputs(problem: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Give these entries the batch axes, since Keras slices each along its first.

    The same goes for any other that has batch axes of its own.
    """

    def spread(name: str) -> np.ndarray:
        kind = "complex64" if TABLE[name].is_complex else "float32"
        axes = len(AXES[name])
        own = (*[1] * axes, *np.shape(problem[name]))[np.ndim(problem[name]) :]
        return np.broadcast_to(problem[name], (*problem["channel"].shape[:-2], *own)).astype(kind)

    arrays = [name for name in problem if name in ARRAYS]
    chosen = [x for x in arrays if x in names or np.ndim(problem[x]) > len(AXES[x])]
    return {"channel": np.asarray(problem["channel"])} | {name: spread(name) for name in chosen}


def batches(inputs: Any, batch_size: int, shuffle: bool) -> tf.data.Dataset:
    """Slice arrays as Keras does, but with no autotuning."""
    tensors = tf.nest.map_structure(tf.convert_to_tensor, inputs)
    count = len(tf.nest.flatten(tensors)[0])
    rows = tf.data.Dataset.range(count)
    rows = rows.shuffle(count) if shuffle else rows
    # Dropping nothing tells TensorFlow the batch size.
    rows = rows.batch(batch_size, drop_remainder=count % batch_size == 0)
    gather = tf.autograph.experimental.do_not_convert(
        lambda chosen: tf.nest.map_structure(lambda x: tf.gather(x, chosen), tensors)
    )
    return _without_autotuning(rows.map(gather).prefetch(2))


def _without_autotuning(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """The tuner can miss the end of an epoch, and sleep on for as long again, up to a minute."""
    if dataset.options().autotune.enabled:
        return dataset
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


def checked_dataset(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """Check each batch in the input pipeline, where XLA cannot drop the assertions."""

    def check(*element: Any) -> Any:
        data = element[0] if len(element) == 1 else element
        inputs, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        data = keras.utils.pack_x_y_sample_weight(
            inputs, labels.or_placeholder(y, sample_weight), sample_weight
        )
        with tf.control_dependencies([_assertion(*entry) for entry in as_dict(inputs).items()]):
            return tf.nest.map_structure(tf.identity, data)

    return _without_autotuning(dataset.map(check))


def _assertion(name: str, values: tf.Tensor) -> tf.Operation:
    values = values if values.dtype.is_complex else tf.cast(values, tf.float64)
    usable = tf.math.is_finite(tf.math.real(values)) & tf.math.is_finite(tf.math.imag(values))
    if name == "channel" or TABLE[name].is_complex:
        name, rule = name.replace("channel", "H"), "finite"
    elif name == "serving":
        usable, rule = (values == 0) | (values == 1), "boolean"
    elif TABLE[name].check == "bound":
        usable, rule = values > 0, "positive"
    elif TABLE[name].check == "positive":
        usable, rule = usable & (values > 0), "positive and finite"
    else:
        usable, rule = usable & (values >= 0), "non-negative and finite"
    message = f"`{name}` must be {rule}. In a batch of the dataset it is not, at index"
    return tf.Assert(tf.reduce_all(usable), [message, tf.where(~usable)[:1]], summarize=8)
