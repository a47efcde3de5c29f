"""The update of the auxiliary variables of fractional programming."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.downlink import fp
from keras_dufp.downlink.link import Link
from keras_dufp.layers.state import StateLayer
from keras_dufp.solvers import first_order
from keras_dufp.solvers.first_order import Stage

_FIRST_MOMENTUM = 0.6


@keras.saving.register_keras_serializable("keras_dufp")
class FPAuxUpdate(StateLayer):
    """Sets the state's `g` and `u`, `[..., K]`, to their optima for its beamformer.

    With `S_k = |h_k^H v_k|^2`, and `I_k` the interference plus noise:
    `g_k = S_k / I_k`, then `u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)`. For users of N > 1
    antennas both are complex `[..., K, N, N]`, those of matrix fractional programming.

    Args:
        preconditioned: Whether to prepare for preconditioned `PGDStep`s. It then first
            extrapolates V from the last such layer, and adds the errors' power to `I_k`.

    Attributes:
        momentum, log_caution: If preconditioned, the trainable factor of the extrapolation, and
            the logarithm of the factor on the errors.
    """

    writes: tuple[str, ...] = ("g", "u")
    is_first_order = True

    def __init__(self, preconditioned: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.preconditioned = bool(preconditioned)
        if preconditioned:
            self.writes = ("g", "u", "beamformer", "memory")
            first = keras.initializers.Constant(_FIRST_MOMENTUM)
            self.momentum = self.add_weight(shape=(), initializer=first, name="momentum")
            self.log_caution = self.add_weight(shape=(), initializer="zeros", name="log_caution")

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        if self.preconditioned:
            return first_order.begin(link, at, *weights)
        return at._replace(auxiliaries=fp.optimal_auxiliaries(link, at.V))
