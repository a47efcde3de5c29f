"""One gradient step with a trainable size."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.layers.state import StateLayer
from keras_dufp.ops import fp, iterate
from keras_dufp.ops.link import REFERENCE_SNR, Link


@keras.saving.register_keras_serializable("keras_dufp")
class PGDStep(StateLayer):
    """Ascends the FP objective: `V <- V + mu 2 (B - A V)`. Follow it with `PowerProjection`.

    `A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k` come from the state.
    `mu = step_size * power / 10`, which is the paper's step at its power of 10, and means the
    same in watts as in milliwatts.

    Args:
        initial_step_size: The value that training starts from.

    Attributes:
        step_size: The trainable scalar.
    """

    reads = ("g", "u")
    may_tile = True

    def __init__(self, initial_step_size: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.initial_step_size = checks.check_number("initial_step_size", initial_step_size)
        start = keras.initializers.Constant(self.initial_step_size)
        self.step_size = self.add_weight(shape=(), initializer=start, name="step_size")

    def update(self, link: Link) -> Link:
        return self.advance(link, fp.ascent_direction(link), self.step_size)

    @staticmethod
    def advance(link: Link, direction: Callable[[Link], tf.Tensor], size: tf.Tensor) -> Link:
        """The step itself. Steps with the same g and u can share one `direction`."""
        return iterate.moved(link, link.beamformer + direction(link) * (size / REFERENCE_SNR))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"initial_step_size": self.initial_step_size}
