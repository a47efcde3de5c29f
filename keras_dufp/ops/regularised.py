"""Regularised zero-forcing directions `H (H^H H + diag(load))^-1`, in terms of unit channels.

Dividing each user's channel by its norm leaves the directions as they are, and takes any
spread of gains out of the matrix that is inverted.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.ops import packed, rates
from keras_dufp.ops.inverse import loaded_inverse
from keras_dufp.ops.link import Link
from keras_dufp.ops.projection import NEGLIGIBLE_POWER, full_power, inverse_root, unit_columns
from keras_dufp.ops.tracing import stored

# Under the least load, rounding swamps a singular Gram matrix. Over the greatest, the
# direction is the matched filter to within rounding.
_LEAST_LOAD = {tf.float32: 1e-5, tf.float64: 1e-10}
_GREATEST_LOAD = {tf.float32: 1e7, tf.float64: 1e15}


class Geometry(NamedTuple):
    """The channels of the users who are switched on. All but `unit` has the batch last."""

    unit: tf.Tensor
    correlation: tf.Tensor
    gain: tf.Tensor
    active: tf.Tensor


def geometry_of(link: Link) -> Geometry:
    """Measure a link. A user with no weight or no channel is off, and gets a gain of 1."""
    gain = packed.column_power(link.channel)
    active = tf.cast((gain > NEGLIGIBLE_POWER[gain.dtype]) & (link.weights > 0), gain.dtype)
    unit = stored(link.channel * (active * inverse_root(gain)))
    per_user = packed.adjoint_matmul(unit, unit), gain * active + (1 - active), active
    return Geometry(unit, *(stored(packed.with_layout(x, True)) for x in per_user))


def mixing(geometry: Geometry, load: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """X such that the directions are `unit @ X`, and `load` as it was limited.

    `X = (correlation + diag(load))^-1 diag(1 + load)` tends to the identity as the load grows.
    """
    load = tf.clip_by_value(load, _LEAST_LOAD[load.dtype], _GREATEST_LOAD[load.dtype])
    return stored(loaded_inverse(geometry.correlation, load) * (1 + load)), load


def directions(geometry: Geometry, mix: tf.Tensor) -> tf.Tensor:
    """The unit-norm beams of a mixing matrix, in the layout of the link."""
    mix = packed.with_layout(mix, packed.is_batch_last(geometry.unit))
    return unit_columns(stored(packed.matmul(geometry.unit, mix)))


def couplings(geometry: Geometry, mix: tf.Tensor, load: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """What unit user k hears of unit beam j, at (j, k), and the power of the beams of `mix`.

    Off its diagonal `correlation @ X` is `-diag(load) X`, so no matrix product is needed.
    """
    users = mix.shape[packed.COLUMNS]
    own = packed.eye(users, mix.dtype)
    own_gain = packed.sum_rows(geometry.correlation, mix)
    leak = packed.abs2(mix) * (1 - own) * packed.transpose(load)
    if geometry.unit.shape[packed.ROWS] < 2 * users:
        # With more users than antennas the short form below cancels badly.
        beams = packed.matmul(packed.with_layout(geometry.unit, True), mix)
        power = packed.column_power(beams)
    else:
        power = packed.diagonal(mix)[:, :1] * own_gain - packed.fused_sum(leak, None, packed.ROWS)
    heard = leak * packed.transpose(load) + own * tf.square(own_gain)
    # Nobody hears more than the whole beam; this bound only undoes rounding.
    power = tf.maximum(power, tf.reduce_max(heard, packed.ROWS, keepdims=True))
    power = power + (1 - geometry.active) + 1e-12
    return stored(packed.transpose(heard / power)), power


def measured_couplings(geometry: Geometry, beamformer: tf.Tensor) -> tf.Tensor:
    """The first result of `couplings`, for any beamformer."""
    response = rates.responses(geometry.unit, unit_columns(beamformer))
    return packed.with_layout(packed.abs2(response), True)


def loaded_directions(geometry: Geometry, load: tf.Tensor | float) -> tf.Tensor:
    """The unit-norm columns of `H (H^H H + diag(load))^-1`."""
    return directions(geometry, mixing(geometry, load / geometry.gain)[0])


def error_aware_load(geometry: Geometry, error_variance: tf.Tensor) -> tf.Tensor:
    """`K (1 + error_variance)`, for the K users who are on."""
    return packed.sum_columns(geometry.active) * packed.with_layout(1 + error_variance, True)


def error_aware_rzf(link: Link) -> tf.Tensor:
    """RZF with that load, and equal power for the users who are on."""
    geometry = geometry_of(link)
    return full_power(loaded_directions(geometry, error_aware_load(geometry, link.error_variance)))
