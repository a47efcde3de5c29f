"""Statistics along the last axis, of the entries that a mask selects."""

import math

import tensorflow as tf

from keras_dufp.prediction.bins import as_real


def mean(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """0 if there are no entries."""
    total = tf.reduce_sum(tf.where(mask, values, 0), -1)
    return tf.math.divide_no_nan(total, tf.reduce_sum(as_real(mask), -1))


def least(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """0 if there are no entries."""
    found = tf.reduce_min(tf.where(mask, values, math.inf), -1)
    return tf.where(tf.reduce_any(mask, -1), found, 0)


def median(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """The lower median; 0 if there are no entries."""
    ranked = tf.sort(tf.where(mask, values, math.inf))
    count = tf.reduce_sum(tf.cast(mask, tf.int32), -1, keepdims=True)
    return least(ranked, (tf.range(tf.shape(values)[-1]) == (count - 1) // 2))


def previous(mask: tf.Tensor) -> tf.Tensor:
    """For each place, the nearest selected one before it, or -1."""
    places = tf.range(tf.shape(mask)[-1])
    is_before = mask[..., None, :] & (places < places[:, None])
    return tf.reduce_max(tf.where(is_before, places, -1), -1)


def last(mask: tf.Tensor) -> tf.Tensor:
    """The last selected place, or 0."""
    return tf.reduce_max(tf.where(mask, tf.range(tf.shape(mask)[-1]), 0), -1)


def taken(x: tf.Tensor, places: tf.Tensor) -> tf.Tensor:
    """Each user's soundings at these places of axis 1. A place of -1 gives the first."""
    return tf.gather(x, tf.maximum(places, 0), axis=1, batch_dims=1)
