"""The covariance of a prediction's error over the antennas."""

import math

import tensorflow as tf

from keras_dufp.algebra import hermitian
from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import (
    abs2,
    as_complex,
    as_real,
    count_of,
    each,
    flat,
    scaled,
    sizes_of,
    unflat,
)
from keras_dufp.prediction.doppler import Model
from keras_dufp.prediction.tones import Clock, Tones


def in_beams(variance: tf.Tensor, whitened: tf.Tensor, bands: tf.Tensor) -> tf.Tensor:
    """`[users, L, L]`, from the bins' error variances `[users, F, L]`.

    Beams err together as their whitened soundings vary together. Few bands tell little of that,
    or of the spectra, so the correlation is shrunk and an isotropic margin is added.
    """
    users, *_, antennas = sizes_of(whitened)
    scale = tf.math.divide_no_nan(variance, tf.reduce_sum(abs2(whitened), [1, 2]))
    errors = scaled(whitened, tf.sqrt(scale / count_of(variance, 1))[:, None, None])
    errors = tf.reshape(errors, [users, -1, antennas])
    kept = tuning.MOST_CORRELATION * bands / (bands + tuning.BANDS_FOR_HALF_OF_IT)
    by_beam = tf.reduce_mean(variance, 1)
    margin = tuning.MARGIN * tf.math.rsqrt(bands) * tf.reduce_mean(by_beam, 1)
    together = tf.matmul(errors, tf.math.conj(errors), transpose_a=True)
    diagonal = as_complex(by_beam + margin[:, None])
    return tf.linalg.set_diag(scaled(together, kept[:, None, None]), diagonal)


def at_antennas(C: tf.Tensor) -> tf.Tensor:
    """From a covariance of beams."""
    return tf.linalg.matrix_transpose(tf.signal.ifft(tf.linalg.matrix_transpose(tf.signal.fft(C))))


def of_one_sounding(bins: tf.Tensor, ageing: tf.Tensor, samples: tf.Tensor) -> tf.Tensor:
    """The channel changes along its own paths, which its bins `[users, N, F, L]` show."""
    users, *_, antennas = sizes_of(bins)
    rows = tf.reshape(bins, [users, -1, antennas])
    paths = tf.matmul(rows, tf.math.conj(rows), transpose_a=True) / as_complex(count_of(rows, 1))
    kept = samples / (samples + 1)
    C = tf.linalg.set_diag(scaled(paths, each(kept, paths)), tf.linalg.diag_part(paths))
    white = tuning.ASSUMED_NOISE + ageing * tuning.AGEING_MARGIN
    # A channel that has only one direction just turns its phase, which harms no beam.
    purity = tf.math.divide_no_nan(tf.reduce_sum(abs2(paths), [1, 2]), abs2(tf.linalg.trace(paths)))
    return scaled(C, each(tuning.AGEING_ALONG_PATHS * ageing * (1 - purity), C)) + as_complex(
        each(white, C) * tf.eye(antennas, dtype=tf.float64)
    )


def surprise(model: Model, whitened: tf.Tensor, clock: Clock) -> tf.Tensor:
    """How far the newest sounding fell from its own forecast, over what the model expects of that.

    The model was fitted to that sounding too, so a ratio under 1 is no reason for confidence.
    """
    newest = statistics.last(clock.sounded)
    expected = 1 / statistics.taken(hermitian.diagonal(model.precision), newest)
    seen = flat(tf.reduce_mean(abs2(statistics.taken(whitened, newest)), 1)) * tf.square(expected)
    return tf.maximum(tf.reduce_sum(seen, 1) / tf.reduce_sum(expected, 1), 1)


def of_aliases(model: Model, tones: Tones, clock: Clock, like: tf.Tensor) -> tf.Tensor:
    """A spectrum that fills the grid has likely wrapped, which shows between the soundings."""
    spectrum = tf.reduce_sum(model.spectra, 2)
    filled = 12 * tf.reduce_sum(spectrum * tones.shifts**2, 1) / tf.reduce_sum(spectrum, 1)
    age = statistics.taken(clock.times, statistics.last(clock.sounded))
    risk = tuning.ALIAS_ERROR * tf.square(tf.minimum(filled, 1) * tf.sin(math.pi * age))
    return unflat(risk[:, None] * model.power, like)


def of_holes(model: Model, wanted: tf.Tensor, missing: tf.Tensor, clock: Clock) -> tf.Tensor:
    """The error of interpolating over bands, shared out, where the newest sounding has holes."""
    newest = statistics.last(clock.sounded)
    never = tf.reduce_any(wanted, 1) & tf.reduce_all(missing | ~wanted, 1)
    share = tf.reduce_mean(as_real(never), [1, 2, 3])
    share += tuning.HOLE_ERROR * tf.reduce_mean(
        as_real(statistics.taken(missing, newest)), [1, 2, 3]
    )
    power = unflat(model.power + statistics.least(model.noise, clock.sounded)[:, None], wanted)
    return each(share, power) / tf.reduce_mean(1 / power, 1, keepdims=True)
