"""Scalings and projections onto the power limits."""

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.tracing import stored

# A power this far under the noise counts as nothing. Its inverse root cubed, which gradients
# contain, still fits in the type.
NEGLIGIBLE_POWER = {tf.float32: 1e-24, tf.float64: 1e-180}


def inverse_root(power: tf.Tensor) -> tf.Tensor:
    """`power ** -0.5`, and 0 with a finite gradient where there is no power."""
    least = tf.constant(NEGLIGIBLE_POWER[power.dtype], power.dtype)
    return tf.cast(power > least, power.dtype) * tf.math.rsqrt(tf.maximum(power, least))


def root(power: tf.Tensor) -> tf.Tensor:
    """`power ** 0.5`, with a finite gradient at 0."""
    return power * inverse_root(power)


def unit_columns(x: tf.Tensor) -> tf.Tensor:
    """Scale each column to norm 1. Zero columns stay zero."""
    return stored(x * inverse_root(packed.column_power(x)))


def full_power(beamformer: tf.Tensor) -> tf.Tensor:
    """Scale to a total power of 1. A zero matrix stays zero."""
    beamformer = stored(beamformer)
    return stored(beamformer * inverse_root(packed.total_power(beamformer)))


def shrinkage(power: tf.Tensor) -> tf.Tensor:
    """The factor that brings a matrix of this power within a limit of 1."""
    return tf.math.rsqrt(tf.maximum(power, 1))


def project_total(beamformer: tf.Tensor) -> tf.Tensor:
    """The nearest point with a total power of at most 1 (eq. 16)."""
    beamformer = stored(beamformer)
    return stored(beamformer * shrinkage(packed.total_power(beamformer)))


def project_antennas(beamformer: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
    """The nearest point at which no row has more power than its `limit`."""
    factor = shrinkage(packed.sum_columns(packed.abs2(beamformer)) / limit)
    return beamformer * tf.concat([factor, factor], packed.ROWS)
