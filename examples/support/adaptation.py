"""Sionna's link adaptation and tables of block errors, for users with one scheme on all bands."""

import numpy as np
import tensorflow as tf

from support.link import BLOCK

# isort: split
from sionna.sys import EESM, OuterLoopLinkAdaptation, PHYAbstraction

DOWNLINK_256_QAM = {"mcs_table_index": 2, "mcs_category": 1}
NOTHING_SENT, LOST, ARRIVED = -1, 0, 1


class AdaptiveLinks:
    """The links of users `[..., K]`. Each learns from its lost blocks how far to back off."""

    def __init__(self, shape: tuple[int, ...], loss_target: float) -> None:
        self._link, self._effective = PHYAbstraction(), EESM()
        self._outer_loop = OuterLoopLinkAdaptation(
            self._link, shape[-1], bler_target=loss_target, batch_size=list(shape[:-1])
        )
        self._schemes = tf.zeros(shape, tf.int32)
        self._answers = tf.fill(shape, NOTHING_SENT)

    def send(self, expected: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One slot's bits and answers, from SINRs `[..., F, K]` that are 0 if unserved."""
        bits, self._schemes, self._answers = self._send(
            tf.cast(expected, tf.float32), tf.cast(real, tf.float32), self._schemes, self._answers
        )
        return bits.numpy(), self._answers.numpy()

    @tf.function
    def _send(
        self, expected: tf.Tensor, real: tf.Tensor, schemes: tf.Tensor, answers: tf.Tensor
    ) -> tuple:
        def over_bands(sinr: tf.Tensor, schemes: tf.Tensor) -> tf.Tensor:
            return self._effective(sinr[..., None, :, :, None], schemes, **DOWNLINK_256_QAM)

        elements = BLOCK * tf.reduce_sum(tf.cast(real > 0, tf.int32), -2)
        hoped = over_bands(expected, schemes)
        schemes = self._outer_loop(elements, answers, hoped, **DOWNLINK_256_QAM)
        sinr = over_bands(real, schemes)
        bits, answers, *_ = self._link(
            schemes, sinr_eff=sinr, num_allocated_re=elements, **DOWNLINK_256_QAM
        )
        return bits, schemes, answers
