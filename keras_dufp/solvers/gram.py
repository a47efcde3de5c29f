"""Regularised zero-forcing directions `H (H^H H + diag(load))^-1`, in terms of unit channels.

Dividing each user's channel by its norm leaves the directions as they are, and takes any
spread of gains out of the matrix that is inverted.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix, eye
from keras_dufp.algebra.entrywise import clip, column_max, inverse_root, maximum, over
from keras_dufp.algebra.inverse import loaded_inverse
from keras_dufp.downlink.limits import full_power, unit_columns
from keras_dufp.downlink.link import Link

# Under the least load, rounding swamps a singular Gram matrix. Over the greatest, the
# direction is the matched filter to within rounding.
LOADS = {tf.float32: (1e-5, 1e7), tf.float64: (1e-10, 1e15)}
_LEAST_POWER = 1e-12


class Geometry(NamedTuple):
    """The channels of the users who are switched on."""

    H: Matrix  # [L, K]
    scale: Matrix  # [1, K]: the unit channels are `H * scale`
    correlation: Matrix  # [K, K], of the unit channels
    gain: Matrix  # [1, K]
    active: Matrix  # [1, K]


def geometry_of(link: Link) -> Geometry:
    """Measure a link. A user with no weight or no channel is off, and gets a gain of 1."""
    gram = (link.H.adjoint @ link.H).small
    gain = gram.diagonal.real
    active = over(gain) * over(link.weights.small, 0)
    scale = (active * inverse_root(gain)).settle()
    correlation = (gram * scale * scale.T).settle()
    return Geometry(link.H, scale, correlation, gain * active + (1 - active), active)


def mixing(geometry: Geometry, load: Matrix) -> tuple[Matrix, Matrix]:
    """X such that the directions are `(H * scale) @ X`, and `load` as it was limited.

    `X = (correlation + diag(load))^-1 diag(1 + load)` tends to the identity as the load grows.
    """
    load = clip(load, *LOADS[load.dtype])
    return loaded_inverse(geometry.correlation, load) * (1 + load), load


def beams(geometry: Geometry, mix: Matrix) -> Matrix:
    """Those of a mixing matrix, of any norm."""
    return geometry.H @ (mix * geometry.scale.T).like(geometry.H)


def with_shares(geometry: Geometry, mix: Matrix, amplitudes: Matrix) -> Matrix:
    """Those beams at full power, with norms in the proportions of `amplitudes`."""
    V = beams(geometry, mix)
    power = V.column_power.small
    factors = amplitudes * inverse_root(power)
    return V * (factors * inverse_root(power.dot(factors.abs2)))


def couplings(geometry: Geometry, mix: Matrix, load: Matrix) -> tuple[Matrix, Matrix]:
    """What unit user k hears of unit beam j, at (j, k), and the power of the beams of `mix`.

    Off its diagonal `correlation @ X` is `-diag(load) X`, so no matrix product is needed.
    """
    own_gain = geometry.correlation.column_inner(mix)
    leak = mix.abs2.off_diagonal * load.T
    if geometry.H.rows < mix.columns:
        # With more users than antennas the short form below cancels badly.
        power = (geometry.H.small @ (mix * geometry.scale.T)).column_power
    else:
        power = mix.diagonal.real * own_gain - leak.column_sums
    heard = leak * load.T + eye(mix.columns, mix.dtype) * own_gain.abs2
    # Nobody hears more than the whole beam; this bound only undoes rounding.
    power = maximum(power, column_max(heard)) + (1 - geometry.active) + _LEAST_POWER
    return (heard / power).T, power


def loaded_directions(geometry: Geometry, load: Matrix | float) -> Matrix:
    """The unit-norm columns of `H (H^H H + diag(load))^-1`."""
    return unit_columns(beams(geometry, mixing(geometry, load / geometry.gain)[0]))


def error_aware_load(geometry: Geometry, error_variance: Matrix) -> Matrix:
    """`K (1 + error_variance)`, for the K users who are on."""
    return geometry.active.row_sums * (1 + error_variance).small


def error_aware_rzf(link: Link) -> Matrix:
    """RZF with that load, and equal power for the users who are on."""
    geometry = geometry_of(link)
    return full_power(loaded_directions(geometry, error_aware_load(geometry, link.error_variance)))
