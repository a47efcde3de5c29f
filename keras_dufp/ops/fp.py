"""Fractional programming: the auxiliary variables, and the quadratic that they define.

For fixed g and u the objective is `2 Re tr(B^H V) - tr(V^H A V)`, with
`A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k`.
"""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.ops import packed, rates
from keras_dufp.ops.link import Link
from keras_dufp.ops.projection import root
from keras_dufp.ops.tracing import stored


def reception(response: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """From `V^H H`: each user's complex gain `h_k^H v_k`, its power, and the interference."""
    signal, interference = rates.signal_and_interference(packed.abs2(response))
    conjugate = tf.constant([[[[1]], [[-1]]]], response.dtype)
    return packed.diagonal(response) * conjugate, signal, interference


def auxiliaries(
    response: tf.Tensor, weights: tf.Tensor, noise: tf.Tensor | float = 1.0
) -> tuple[tf.Tensor, tf.Tensor]:
    """The optimal g, and then u (eq. 11 and 10)."""
    gain, signal, interference = reception(response)
    g = signal / (interference + noise)
    return g, stored(gain * (amplitudes(g, weights) / (signal + interference + noise)))


def amplitudes(g: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The factor on `u_k h_k` in `b_k`."""
    return root(weights * (1 + g))


def ascent_direction(link: Link) -> Callable[[tf.Tensor], tf.Tensor]:
    """The map from V to the gradient `2 (B - A V)`, for the g and u of `link`."""
    factor = packed.scale_columns(link.channel, link.u)
    target = stored(factor * amplitudes(link.g, link.weights))
    if link.antennas <= 2 * link.users:
        curvature = packed.operator(stored(packed.outer_gram(factor)))
        return lambda beamformer: 2 * (target - packed.real_matmul(curvature, beamformer))

    # Two thin products cost less than one with the L x L matrix, and are linear in L.
    thin, adjoint = packed.operator(factor), packed.adjoint_operator(factor)

    def direction(beamformer: tf.Tensor) -> tf.Tensor:
        projected = stored(packed.real_matmul(adjoint, beamformer))
        return 2 * (target - packed.real_matmul(thin, projected))

    return direction
