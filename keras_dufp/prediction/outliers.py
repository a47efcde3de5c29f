"""Bands that hold interference, such as the leak of the receiver's own oscillator."""

import math

import tensorflow as tf

from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import abs2, as_real

_DEVIATION_PER_MEDIAN = 1.4826  # Of a normal variable, over its median absolute deviation


def spoilt_bands(x: tf.Tensor) -> tf.Tensor:
    """Where a band is far stronger than fading explains, `[users, T, 1, F, 1]`."""
    power = tf.reduce_mean(abs2(tf.signal.fft(x)), 2)
    total = tf.reduce_sum(power, 3)
    sounded = total > 0
    is_strong = total > tuning.OUTLIER_RATIO * statistics.median(total, sounded)[..., None]
    # Few bands tell little of the fading, and under five nothing.
    bands = tf.reduce_sum(as_real(sounded), 2, keepdims=True)

    # With each beam weighted by its usual power, the fading of the strongest counts for little.
    usual = tf.reduce_sum(power * as_real(~is_strong)[..., None], 2)
    weights = tf.math.reciprocal_no_nan(usual + 1e-4 * tf.reduce_mean(usual, 2, keepdims=True))
    level = tf.math.log(tf.where(sounded, tf.reduce_sum(power * weights[:, :, None], 3), 1))
    level -= statistics.median(level, sounded)[..., None]
    deviation = _DEVIATION_PER_MEDIAN * statistics.median(tf.abs(level), sounded)[..., None]
    limit = tf.maximum(tuning.OUTLIER_DEVIATIONS * deviation, math.log(tuning.OUTLIER_RATIO))
    spoilt = is_strong & (bands > 4) & (level * (bands - 4) > limit * bands)
    return spoilt[:, :, None, :, None]
