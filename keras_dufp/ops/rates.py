"""Received powers and the weighted sum rate."""

import math

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.link import Link
from keras_dufp.ops.tracing import stored


def responses(channel: tf.Tensor, beamformer: tf.Tensor) -> tf.Tensor:
    """`V^H H`: entry (j, k) is the conjugate of what user k hears of beam j."""
    return stored(packed.adjoint_matmul(beamformer, channel))


def signal(received: tf.Tensor) -> tf.Tensor:
    """From `|V^H H|^2`: the power that each user hears of its own beam."""
    own = packed.eye(received.shape[packed.COLUMNS], received.dtype)
    return packed.fused_sum(received, own, packed.ROWS)


def interference(received: tf.Tensor) -> tf.Tensor:
    """That of the other beams. At high SNR `total - signal` would cancel to nothing."""
    others = 1 - packed.eye(received.shape[packed.COLUMNS], received.dtype)
    return packed.fused_sum(received, others, packed.ROWS)


def sinr(received: tf.Tensor) -> tf.Tensor:
    return signal(received) / (interference(received) + 1)


def weighted_sum_rate(sinr: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The WSR in bit/s/Hz, `[outer, inner]`."""
    rates = _log1p(stored(sinr))
    return packed.fused_sum(rates, weights, packed.COLUMNS)[:, 0, 0] / math.log(2)


def _log1p(x: tf.Tensor) -> tf.Tensor:
    # The second term restores what the sum rounded away. XLA's own takes twice as long.
    total = 1 + x
    return tf.math.log(total) + tf.stop_gradient((x - (total - 1)) / total)


def wsr(channel: tf.Tensor, beamformer: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The WSR on exactly this channel, `[batch]`."""
    received = packed.abs2(responses(channel, beamformer))
    return tf.reshape(weighted_sum_rate(sinr(received), weights), [-1])


def nominal_wsr(link: Link) -> tf.Tensor:
    """The WSR of each channel if its estimate is exact."""
    return wsr(link.channel, link.beamformer, link.weights)
