"""First estimates of each sounding's noise, from what is white over the bins and over time."""

import math

import tensorflow as tf

from keras_dufp.algebra import hermitian
from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import abs2, as_real, count_of, each, scaled, sizes_of


def floor(bins: tf.Tensor) -> tf.Tensor:
    """The power of a typical bin, `[users, T]`. Most bins hold only noise; none holds less."""
    power = abs2(bins)
    level = tf.reduce_mean(power, [2, 3, 4])
    for _ in range(5):
        # Clipping at its mean leaves an exponential variable 1 - 1/e of that mean.
        level = tf.reduce_mean(tf.minimum(power, each(level, power)), [2, 3, 4]) / (1 - 1 / math.e)
    return level


def unexplained(bins: tf.Tensor, sounded: tf.Tensor) -> tf.Tensor:
    """The power of each sounding that no combination of the others explains, `[users, T]`."""
    rows = tf.reshape(bins, [*sizes_of(bins)[:2], -1])
    entries = count_of(rows, 2)
    gram = scaled(tf.matmul(rows, rows, adjoint_b=True), _in_one_run(sounded, entries))
    gram = hermitian.packed(gram) / entries
    loading = tf.where(sounded, as_real(tuning.LEAST_NOISE), 1)
    precision, _ = hermitian.inverse(gram[..., None], loading)
    return 1 / hermitian.diagonal(precision)[..., 0]


def _in_one_run(sounded: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
    """1 for neighbours, `[users, T, T]`. As many soundings as entries would explain any noise."""
    most = tf.maximum(tf.floor(tuning.SOUNDINGS_PER_ENTRY * entries), tuning.SHORTEST_RUN)
    count = tf.maximum(tf.reduce_sum(as_real(sounded), 1, keepdims=True), 1)
    most = tf.where(entries >= tuning.FEWEST_ENTRIES, most, count)
    places = tf.cumsum(as_real(sounded), 1, exclusive=True)
    run = tf.floor(places * tf.math.ceil(count / most) / count)
    return as_real(run[:, :, None] == run[:, None])


def excess(bins: tf.Tensor, sounded: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The noise that all soundings have, `[users, 1]`, and what each has on top, `[users, T]`."""
    floors, residuals = floor(bins), unexplained(bins, sounded)
    lowest, best = (statistics.least(x, sounded)[:, None] for x in (floors, residuals))
    tolerance = 1 + tuning.NOISE_TOLERANCE * tf.math.rsqrt(count_of(bins, 2, 3, 4))
    extra = tf.nn.relu(tf.minimum(floors - tolerance * lowest, residuals - tolerance * best))
    return tf.minimum(lowest, best / 2), tf.where(sounded, extra, 0)
