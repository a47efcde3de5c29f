"""Received powers and the weighted sum rate."""

import math

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.link import Link
from keras_dufp.ops.tracing import stored


def responses(channel: tf.Tensor, beamformer: tf.Tensor) -> tf.Tensor:
    """`V^H H`: entry (j, k) is the conjugate of what user k hears of beam j."""
    return stored(packed.adjoint_matmul(beamformer, channel))


def signal_and_interference(received: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Split `|V^H H|^2` into each user's own power and that of the other beams."""
    own = packed.eye(received.shape[packed.COLUMNS], received.dtype)
    # At high SNR `total - signal` cancels to nothing, so the interference is summed itself.
    signal, interference = (packed.fused_sum(received, m, packed.ROWS) for m in (own, 1 - own))
    return signal, interference


def sinr(received: tf.Tensor) -> tf.Tensor:
    """Each user's SINR, from `|V^H H|^2`."""
    signal, interference = signal_and_interference(received)
    return signal / (interference + 1)


def weighted_sum_rate(sinr: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The WSR in bit/s/Hz, `[outer, inner]`."""
    rates = _log1p(stored(sinr))
    return packed.fused_sum(rates, weights, packed.COLUMNS)[:, 0, 0] / math.log(2)


def _log1p(x: tf.Tensor) -> tf.Tensor:
    # The second term restores what the sum rounded away. XLA's own takes twice as long.
    total = 1 + x
    return tf.math.log(total) + tf.stop_gradient((x - (total - 1)) / total)


def nominal_wsr(link: Link) -> tf.Tensor:
    """The WSR of each channel if its estimate is exact, `[batch]`."""
    response = responses(link.channel, link.beamformer)
    return tf.reshape(weighted_sum_rate(sinr(packed.abs2(response)), link.weights), [-1])
