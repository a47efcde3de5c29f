"""How fast a user's channel changes, for the bands that have only one sounding."""

import tensorflow as tf

from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import abs2, as_real, count_of


def rate_of(x: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """The r of a correlation `|rho|^2 = exp(-r time^2)`, from any bands that were sounded twice.

    Each band's correlation is taken over the antennas alone, so no offset of the radio counts.
    """
    x = tf.transpose(x, [0, 2, 3, 1, 4])
    gram = tf.matmul(x, x, adjoint_b=True)
    power = tf.math.real(tf.linalg.diag_part(gram))
    is_pair = tf.one_hot(statistics.previous(power > 0), tf.shape(x)[3], dtype=tf.float64)
    weights = is_pair * power[..., None] * power[..., None, :]
    squares = tf.square(times[:, :, None] - times[:, None])[:, None, None]
    kept, spans, total = (
        tf.reduce_sum(y, [1, 2, 3, 4]) for y in (is_pair * abs2(gram), weights * squares, weights)
    )
    # Channels that have nothing in common still correlate by 1 / L.
    antennas = count_of(x, 4)
    correlation = (antennas * kept / total - 1) / (antennas - 1)
    rate = -tf.math.log(tf.clip_by_value(correlation, 1e-3, 1)) * total / spans
    return tf.where((spans > 0) & (antennas > 1), rate, as_real(tuning.ASSUMED_AGEING))


def changed(rate: tf.Tensor, age: tf.Tensor) -> tf.Tensor:
    """The error of a sounding of that age, as a share of its power."""
    return 1 - tf.exp(-rate * tf.square(age))
