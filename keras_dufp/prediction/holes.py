"""Fills in the few entries that a sounding lacks, since each bin needs all of them."""

import tensorflow as tf

from keras_dufp.algebra.loops import repeat
from keras_dufp.prediction import tuning
from keras_dufp.prediction.bins import abs2, as_real, each, from_bins, scaled, to_bins
from keras_dufp.prediction.doppler import Model


def from_nearest(x: tf.Tensor, holes: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """Each hole gets the mean of its entry at other times, weighted towards the nearest."""
    closeness = (tf.abs(times[:, :, None] - times[:, None]) + 0.1) ** -3
    real, imag, weights = (
        tf.einsum("uts,usnfl->utnfl", closeness, part)
        for part in (tf.math.real(x), tf.math.imag(x), as_real(abs2(x) > 0))
    )
    return tf.where(holes, scaled(tf.complex(real, imag), tf.math.reciprocal_no_nan(weights)), x)


def most_likely(bins: tf.Tensor, holes: tf.Tensor, model: Model) -> tf.Tensor:
    """The bins with the holes' values that minimise `y^H R^-1 y`, by conjugate gradients."""

    def at_holes(bins: tf.Tensor) -> tf.Tensor:
        return to_bins(scaled(from_bins(bins), as_real(holes)))

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return each(tf.reduce_sum(tf.math.real(tf.math.conj(a) * b), [1, 2, 3, 4]), a)

    def step(_: tf.Tensor, carry: tuple) -> tuple:
        y, direction, previous = carry
        descent = -at_holes(model.whitened(y))
        size = inner(descent, descent)
        direction = descent + scaled(direction, tf.math.divide_no_nan(size, previous))
        length = tf.math.divide_no_nan(size, inner(direction, model.whitened(direction)))
        return y + scaled(direction, length), direction, size

    nothing = tf.zeros_like(bins)
    return repeat(tuning.FILLING_STEPS, step, (bins, nothing, inner(nothing, nothing)))[0]
