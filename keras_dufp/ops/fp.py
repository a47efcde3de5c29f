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


def reception(gains: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """From `H^H V`: each user's complex gain `h_k^H v_k`, its power, and the interference."""
    received = packed.transpose(packed.abs2(gains))
    interference = rates.interference(received if packed.is_batch_last(gains) else stored(received))
    gain = packed.diagonal(gains)
    return gain, packed.abs2(gain), stored(interference)


def auxiliaries(
    gains: tf.Tensor, weights: tf.Tensor, noise: tf.Tensor | float = 1.0
) -> tuple[tf.Tensor, tf.Tensor]:
    """The optimal g, and then u (eq. 11 and 10)."""
    gain, signal, interference = reception(gains)
    g = signal / (interference + noise)
    return g, stored(gain * (amplitudes(g, weights) / (signal + interference + noise)))


def amplitudes(g: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The factor on `u_k h_k` in `b_k`."""
    return root(weights * (1 + g))


def ascent_direction(link: Link) -> Callable[[Link], tf.Tensor]:
    """The gradient `2 (B - A V)` at any iterate, for the g and u of `link`.

    It is `2 H (diag(amplitude u) - diag(|u|^2) H^H V)`, so the L x L matrix A is never formed.
    """
    curvature, target = (
        packed.reshaped(stored(x), 2 * link.users, 1)
        for x in (
            tf.tile(packed.abs2(link.u), [1, 2, 1, 1]),
            link.u * amplitudes(link.g, link.weights),
        )
    )
    diagonal = tf.tile(packed.eye(link.users, target.dtype), [1, 2, 1, 1])

    def coefficients(gains: tf.Tensor) -> tf.Tensor:
        return 2 * (target * diagonal - curvature * gains)

    if link.gram is not None:
        return lambda link: coefficients(link.gains)
    channel, adjoint = packed.operator(link.channel), packed.adjoint_operator(link.channel)
    return lambda link: packed.real_matmul(
        channel, stored(coefficients(stored(packed.real_matmul(adjoint, link.beamformer))))
    )
