"""A Doppler spectrum for each bin, fitted to its soundings, and the Wiener filter that follows.

A bin's soundings y have the covariance `R = sum_g spectrum_g A_g + diag(noise)`, for the tones A.
Each user's bins have a mean power of 1, and its N antennas share their spectra.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import hermitian
from keras_dufp.prediction import noise as noises
from keras_dufp.prediction import tuning
from keras_dufp.prediction.bins import as_real, count_of, flat, unflat
from keras_dufp.prediction.tones import Tones


class Model(NamedTuple):
    spectra: tf.Tensor  # [users, G, bins]
    noise: tf.Tensor  # [users, T]; 1 where there is no sounding
    precision: tf.Tensor  # R^-1, [users, T, T, bins]
    log_det: tf.Tensor  # Of R, [users, bins]

    @classmethod
    def of(cls, spectra: tf.Tensor, noise: tf.Tensor, tones: Tones, sounded: tf.Tensor) -> "Model":
        noise = tf.where(sounded, tf.maximum(noise, tuning.LEAST_NOISE), 1)
        return cls(spectra, noise, *hermitian.inverse(tones.covariances(spectra), noise))

    def whitened(self, bins: tf.Tensor) -> tf.Tensor:
        """`R^-1 y`."""
        return unflat(hermitian.times(self.precision, flat(bins)), bins)

    @property
    def power(self) -> tf.Tensor:
        """Of each bin without its noise, `[users, bins]`."""
        return tf.reduce_sum(self.spectra, 1)


def log_likelihood(bins: tf.Tensor, whitened: tf.Tensor, model: Model) -> tf.Tensor:
    misfit = tf.reduce_sum(tf.math.real(tf.math.conj(bins) * whitened), [1, 2, 3, 4])
    return -misfit - count_of(bins, 2) * tf.reduce_sum(model.log_det, 1)


@hermitian.compiled_from(6000)
def fitted(bins: tf.Tensor, tones: Tones, sounded: tf.Tensor) -> Model:
    """The start is so close that a second step would add under 1 % to the rate."""
    return improved(bins, _first_model(bins, tones, sounded), tones, sounded)


def _first_model(bins: tf.Tensor, tones: Tones, sounded: tf.Tensor) -> Model:
    """Each bin has its own power, and the shape of Capon's spectra of its delay and its beam."""
    common, extra = noises.excess(bins, sounded)
    noise, outer = common + extra, hermitian.outer(flat(bins))
    trust = as_real(sounded) / (1 + extra / (common + 0.1))
    trust = tf.math.divide_no_nan(trust, tf.reduce_sum(trust, 1, keepdims=True))
    power = tf.einsum("ut,utb->ub", trust, hermitian.diagonal(outer))
    power -= tf.minimum(
        tf.reduce_sum(trust * noise, 1, keepdims=True), (1 - tuning.LEAST_SIGNAL_SHARE) * power
    )

    by_delay, by_beam = (tf.reduce_mean(unflat(outer, bins), axis) for axis in (4, 3))
    pooled = tf.concat([by_delay, by_beam], 3)
    pooled += tuning.CAPON_LOADING * tf.reduce_mean(by_beam, 3, keepdims=True)
    loading = tf.where(sounded, tuning.CAPON_NOISE * noise + tuning.LEAST_NOISE, 1)
    inverse, _ = hermitian.inverse(pooled, loading)
    # Its square is sharper, and so closer to the optimum.
    capon = 1 / tf.maximum(tones.along(inverse), tuning.LEAST_POWER)
    shapes = _shape(tones.prior[:, None] * tf.square(capon))
    of_delay, of_beam = tf.split(shapes, [tf.shape(bins)[3], -1], 2)
    share = tuning.FIRST_SHARE_OF_DELAY
    shapes = flat(share * of_delay[..., None] + (1 - share) * of_beam[:, :, None])
    return Model.of((power[:, None] + tuning.LEAST_POWER) * shapes, noise, tones, sounded)


@tf.function(autograph=False)
def improved(bins: tf.Tensor, model: Model, tones: Tones, sounded: tf.Tensor) -> Model:
    """One step of maximum likelihood.

    Each power is multiplied by what the soundings show of it, `y^H R^-1 A R^-1 y`, over what the
    model expects, `tr(R^-1 A)`.
    """
    shown = hermitian.outer(flat(model.whitened(bins)))
    spectra = model.spectra * tf.math.divide_no_nan(
        tones.along(shown), tones.along(model.precision)
    )
    spectra = unflat(tf.maximum(spectra, tuning.LEAST_POWER), bins)

    seen, expected = (
        tf.reduce_sum(hermitian.diagonal(x), 2) * model.noise * as_real(sounded)
        for x in (shown, model.precision)
    )
    # A sounding of few entries tells little of its own noise, and follows the others.
    overall = tf.math.divide_no_nan(*(tf.reduce_sum(x, 1, keepdims=True) for x in (seen, expected)))
    noise = model.noise * (seen + tuning.NOISE_PRIOR * overall) / (expected + tuning.NOISE_PRIOR)
    return Model.of(flat(_pooled(spectra)), noise, tones, sounded)


@hermitian.compiled_from(2**17)
def wiener(model: Model, whitened: tf.Tensor, tones: Tones) -> tuple[tf.Tensor, tf.Tensor]:
    """Each bin at the moment to predict, `[users, N, F, L]`, and its variance, `[users, F, L]`."""
    parts = tf.math.real(tones.with_target), tf.math.imag(tones.with_target)
    cross = tf.complex(*(part @ model.spectra for part in parts))[:, :, None]
    mean = tf.reduce_sum(cross * flat(whitened), 1)
    explained = tf.reduce_sum(model.precision * hermitian.outer(tf.math.conj(cross)), [1, 2])
    variance = tf.nn.relu(model.power - explained)
    return unflat(mean, whitened), unflat(variance, whitened)


def _pooled(spectra: tf.Tensor) -> tf.Tensor:
    """A bin has too few samples for a spectrum: it keeps its power, and borrows the shape."""
    spectra = tf.cast(spectra, tf.float32)
    near = tf.add_n([spectra, *(tf.roll(spectra, by, axis) for by in (1, -1) for axis in (2, 3))])
    by_delay, by_beam = (tf.reduce_sum(spectra, axis, keepdims=True) for axis in (3, 2))
    of_user = _shape(tf.reduce_sum(by_beam, 3, keepdims=True), tuning.SHARE_OF_USER)
    shapes = _shape(near, tuning.SHARE_OF_NEIGHBOURS) + _shape(by_delay, tuning.SHARE_OF_DELAY)
    shapes += _shape(by_beam, tuning.SHARE_OF_BEAM) + of_user
    return as_real(tf.reduce_sum(spectra, 1, keepdims=True) * shapes)


def _shape(spectra: tf.Tensor, total: float = 1.0) -> tf.Tensor:
    return spectra * (total / tf.reduce_sum(spectra, 1, keepdims=True))
