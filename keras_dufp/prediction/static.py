"""A user who stands still, whose noise is best averaged away and not extrapolated."""

import tensorflow as tf

from keras_dufp.prediction import doppler, tuning
from keras_dufp.prediction.bins import abs2, as_real, count_of, each, scaled
from keras_dufp.prediction.doppler import Model
from keras_dufp.prediction.tones import Clock


def allowed_for(
    mean: tf.Tensor,
    variance: tf.Tensor,
    bins: tf.Tensor,
    whitened: tf.Tensor,
    model: Model,
    clock: Clock,
) -> tuple[tf.Tensor, tf.Tensor]:
    """This forecast and that of a static channel, weighted by the evidence for each."""
    still, still_fit = _fitted(bins, model.noise, clock)
    # Free spectra also fit some of the noise: on static users, they lead by less than this.
    by_chance = tuning.FIT_BY_CHANCE * tf.maximum(clock.count - 1, 1) * tf.sqrt(count_of(bins, 4))
    lead = doppler.log_likelihood(bins, whitened, model) - still_fit
    moves = each(tf.sigmoid(4 * (lead / by_chance - 1)), variance)
    doubt = moves * (1 - moves) * tf.reduce_mean(abs2(mean - still), 1)
    # Few soundings can hide slow motion, so the variance stays that of a user who moves.
    return still + scaled(mean - still, moves[:, None]), variance + doubt


def _fitted(bins: tf.Tensor, noise: tf.Tensor, clock: Clock) -> tuple[tf.Tensor, tf.Tensor]:
    """Each bin, and the log-likelihood, if all change is a multiple of `noise`."""
    trust = as_real(clock.sounded) / noise
    total = tf.maximum(tf.reduce_sum(trust, 1), 1e-9)
    mean = tf.reduce_sum(scaled(bins, each(trust / total[:, None], bins)), 1)
    change = tf.reduce_sum(trust * tf.reduce_mean(abs2(bins - mean[:, None]), [2, 3, 4]), 1)
    multiple = tf.maximum(change / tf.maximum(clock.count - 1, 1), 1e-3)

    seen = tf.reduce_mean(abs2(mean), 1)
    error = each(multiple / total, seen)
    # A bin that is lost in the noise is not known to be empty.
    power = tf.maximum(seen - error, error / 4)
    kept = power / (power + error)
    log_noise = clock.count * tf.math.log(multiple) + tf.reduce_sum(tf.math.log(noise), 1)
    of_mean = tf.reduce_mean(tf.math.log1p(power / error) + seen / (power + error), [1, 2])
    fit = -count_of(bins, 2, 3, 4) * (log_noise + change / multiple + of_mean)
    return scaled(mean, kept[:, None]), fit
