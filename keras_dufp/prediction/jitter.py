"""Change that cannot be predicted, in a radio that does not hold its phase or gain."""

import tensorflow as tf

from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import abs2, as_real, count_of, each, from_bins, scaled
from keras_dufp.prediction.doppler import Model
from keras_dufp.prediction.tones import Clock


def allowed_for(
    mean: tf.Tensor, variance: tf.Tensor, bins: tf.Tensor, model: Model, clock: Clock
) -> tuple[tf.Tensor, tf.Tensor]:
    """The forecast moved towards the soundings' mean, and its variance raised to their spread.

    In such a radio even the change that looks like noise may be real.
    """
    share, change = _of_antennas(bins, clock)
    trust = as_real(clock.sounded) / tf.maximum(model.noise, (share * change)[:, None])
    trust = tf.math.divide_no_nan(trust, tf.reduce_sum(trust, 1, keepdims=True))
    static = tf.reduce_sum(scaled(bins, each(trust, bins)), 1)
    noise = statistics.median(model.noise, clock.sounded) * (1 + 1 / tf.maximum(clock.count, 1))
    least = tf.maximum(noise, tuning.JITTER_ERROR * share * change)
    return (
        mean + scaled(static - mean, each(tf.minimum(tuning.JITTER_PULL * share, 1), mean)),
        variance + each(tf.nn.relu(least - tf.reduce_mean(variance, [1, 2])), variance),
    )


def _of_antennas(bins: tf.Tensor, clock: Clock) -> tuple[tf.Tensor, tf.Tensor]:
    """The share of the change from sounding to sounding that is jitter, and that change's power.

    Antennas with gains of their own change by one factor on all bands, and no more over two gaps
    than over one. Where that lies in few bins, the fit mistakes it for tones that it can follow.
    """
    before = statistics.previous(clock.sounded)
    second = tf.where(before >= 0, statistics.taken(before, before), -1)

    def steps_from(places: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        counts = as_real(clock.sounded & (places >= 0))
        weights = tf.math.divide_no_nan(counts, tf.reduce_sum(counts, 1, keepdims=True))
        steps = scaled(bins - statistics.taken(bins, places), each(tf.sqrt(weights), bins))
        return steps, tf.reduce_sum(abs2(steps), [1, 2])

    steps, by_bin = steps_from(before)
    near, far = (tf.reduce_sum(x, [1, 2]) for x in (by_bin, steps_from(second)[1]))
    # Smooth change grows fourfold over twice the gap.
    white = tf.clip_by_value(tf.math.divide_no_nan(4 * near - far, 3 * near), 0, 1)
    both = from_bins(bins + statistics.taken(bins, before))
    along = abs2(tf.reduce_sum(from_bins(steps) * tf.math.conj(both), 3))
    along = tf.math.divide_no_nan(along, tf.reduce_sum(abs2(both), 3))
    by_factors = tf.math.divide_no_nan(tf.reduce_sum(along, [1, 2, 3]), near)
    busy_bins = tf.math.divide_no_nan(tf.square(near), tf.reduce_sum(tf.square(by_bin), [1, 2]))
    doubt = as_real(clock.count > 2) / (1 + tf.square(busy_bins / tuning.BINS_TO_TRUST))
    return white * by_factors * doubt, near / count_of(bins, 2, 3, 4)
