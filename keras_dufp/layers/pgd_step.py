"""One gradient step with a trainable size."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.arguments import checks
from keras_dufp.downlink import fp
from keras_dufp.downlink.link import REFERENCE_SNR, Link
from keras_dufp.layers.state import StateLayer
from keras_dufp.solvers import first_order, priced_steps
from keras_dufp.solvers.first_order import Stage


@keras.saving.register_keras_serializable("keras_dufp")
class PGDStep(StateLayer):
    """Ascends the FP objective: `V <- V + mu 2 (B - A V)`. Follow it with `PowerProjection`.

    `A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k` come from the state.
    `mu = step_size * power / 10`, which is the paper's step at its power of 10, and means the
    same in watts as in milliwatts. If the state has `prices`, it ascends the Lagrangian at those,
    and always by the preconditioned step.

    Args:
        initial_step_size: The value that training starts from.
        preconditioned: Whether to take a conjugate gradient step on the error-aware objective,
            after a preconditioned `FPAuxUpdate`. `step_size` then multiplies the exact step of
            each column, so it suits any gains and SNR. Project once, after the last step.

    Attributes:
        step_size: The trainable scalar.
    """

    reads = ("g", "u")
    is_first_order = True

    def __init__(
        self, initial_step_size: float = 1.0, preconditioned: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.preconditioned = bool(preconditioned)
        self.writes = ("beamformer", "memory") if preconditioned else ("beamformer",)
        self.initial_step_size = checks.check_number("initial_step_size", initial_step_size)
        start = keras.initializers.Constant(self.initial_step_size)
        self.step_size = self.add_weight(shape=(), initializer=start, name="step_size")

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        (step_size,) = weights
        if priced_steps.PRICES in at.memory:
            return priced_steps.advance(link, at, step_size)
        if self.preconditioned and "residual" not in at.memory:
            raise ValueError(
                "A preconditioned PGDStep needs a preconditioned FPAuxUpdate before it."
            )
        if self.preconditioned:
            return first_order.advance(link, at, step_size)
        assert at.auxiliaries is not None
        ascent = fp.ascent(link, at.auxiliaries, at.V)
        return at._replace(V=at.V + ascent * (2 * step_size / REFERENCE_SNR))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"initial_step_size": self.initial_step_size}
