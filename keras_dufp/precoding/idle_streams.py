"""Keeps Sionna's receivers finite where a receiver is sent fewer streams than it expects.

They divide by each stream's gain, or invert the matrix of a receiver's gains. If that is singular
they give NaN, which the decoder spreads over the whole codeword. A faint gain gives log-likelihood
ratios near 0 instead, which is an erasure.
"""

from typing import Any

import numpy as np
import tensorflow as tf

# In amplitude, relative to all that the receiver hears. Its square must stand out of the rounding
# of float32.
FAINT = 3e-3


def with_faint_gains(effective: tf.Tensor, noise: Any, stream_management: Any) -> tf.Tensor:
    """The effective channel, with each receiver's own streams at least faintly there.

    Args:
        effective: `[batch, symbols, subcarriers, rx, rx antennas, the streams of all tx]`.
        noise: Broadcasts to `[batch, symbols, subcarriers]`.
        stream_management: Sionna's.
    """
    association = np.reshape(stream_management.stream_association, (effective.shape[3], -1))
    # [rx, all streams, own streams]
    selection = np.stack([np.eye(len(row))[:, row == 1] for row in association])
    heard = tf.cast(tf.stop_gradient(effective), tf.complex128)
    power = tf.reduce_sum(tf.math.real(heard * tf.math.conj(heard)), (-2, -1))
    least = FAINT**2 * (power + tf.cast(noise, tf.float64)[..., None])
    lift = _lift(heard @ tf.constant(selection, heard.dtype), tf.stop_gradient(least))
    spread = tf.matmul(lift, tf.constant(selection, heard.dtype), transpose_b=True)
    return effective + tf.cast(spread, effective.dtype)


def _lift(own: tf.Tensor, least: tf.Tensor) -> tf.Tensor:
    """What raises the squared singular values of `own` to `least`: 0 if none is under it."""
    squares, right = tf.linalg.eigh(tf.matmul(own, own, adjoint_a=True))
    left = tf.linalg.eigh(tf.matmul(own, own, adjoint_b=True))[1][..., -own.shape[-1] :]
    is_weak = tf.cast(tf.math.real(squares) < least[..., None], own.dtype)[..., None, :]
    faint = left * tf.cast(tf.sqrt(least), own.dtype)[..., None, None]
    return tf.matmul((faint - own @ right) * is_weak, right, adjoint_b=True)
