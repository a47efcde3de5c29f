"""The update of the auxiliary variables of fractional programming."""

from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.algebra import Matrix
from keras_dufp.downlink import fp
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords, needs_prices
from keras_dufp.layers.state import StateLayer, problem_of, specs_of
from keras_dufp.solvers import first_order, priced_steps
from keras_dufp.solvers.first_order import Stage

_FIRST_MOMENTUM = 0.6
_TERMS = ("min_rate", "demand", "probes", "common_stream")


@keras.saving.register_keras_serializable("keras_dufp")
class FPAuxUpdate(StateLayer):
    """Sets the state's `g` and `u`, `[..., K]`, to their optima for its beamformer.

    With `S_k = |h_k^H v_k|^2`, and `I_k` the interference plus noise:
    `g_k = S_k / I_k`, then `u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)`. For users of N > 1
    antennas both are complex `[..., K, N, N]`, those of matrix fractional programming.

    With an objective, floors, probes, `demand`, `max_rate` or a common stream, it also sets
    `prices`, `[..., K]`: what a bit/s/Hz of each user's rate is worth, as a share of the objective.
    They take the place of the weights. The next `PGDStep` follows them, also if a layer of yours
    has changed them. The multipliers travel in the state.

    Args:
        preconditioned: Whether to prepare for preconditioned `PGDStep`s. It then first
            extrapolates V from the last such layer, and adds the errors' power to `I_k`.
        priced: If false, the steps ascend the plain sum rate, whatever the objective.

    Attributes:
        momentum, log_caution: If preconditioned, the trainable factor of the extrapolation, and
            the logarithm of the factor on the errors.
        price_step: If there are prices, the trainable length of the multipliers' step.
    """

    writes: tuple[str, ...] = ("g", "u")
    is_first_order = True

    def __init__(self, preconditioned: bool = False, *, priced: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.preconditioned = bool(preconditioned)
        self.priced, self.price_step, self.built = bool(priced), None, False
        if preconditioned:
            self.writes = ("g", "u", "beamformer", "memory")
            first = keras.initializers.Constant(_FIRST_MOMENTUM)
            self.momentum = self.add_weight(shape=(), initializer=first, name="momentum")
            self.log_caution = self.add_weight(shape=(), initializer="zeros", name="log_caution")

    def build(self, state_shape: Any) -> None:
        if isinstance(state_shape, Mapping):
            self.build_for(problem_of(specs_of(state_shape, self.real_dtype)))

    def build_for(self, problem: Keywords) -> None:
        self._check_priced([name for name in _TERMS if name in problem])
        if self.priced and needs_prices(problem) and self.price_step is None:
            self.price_step = self.add_weight(shape=(), initializer="ones", name="price_step")
        self.built = True

    def sets_prices(self, link: Link) -> bool:
        goal = link.goal._asdict() | {"common_stream": link.structure.has_common_stream}
        self._check_priced([name for name in _TERMS if goal[name]])
        return self.priced and priced_steps.applies(link)

    def _check_priced(self, terms: list[str]) -> None:
        if terms and not self.priced:
            raise ValueError(f"With priced=False, the layers cannot honour `{terms[0]}`.")

    def lasting(self, link: Link, at: Stage) -> dict[str, Matrix]:
        """The memory that it reads from the round before."""
        if self.sets_prices(link):
            return priced_steps.lasting(link, at)
        return first_order.lasting(link, at) if self.preconditioned else {}

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        zero = tf.zeros((), link.H.dtype)
        momentum, log_caution = weights[:2] if self.preconditioned else (zero, zero)
        if self.sets_prices(link):
            price_step = zero + 1 if self.price_step is None else weights[-1]
            return priced_steps.price(link, at, price_step, momentum, log_caution)
        if self.preconditioned:
            return first_order.begin(link, at, momentum, log_caution)
        return at._replace(auxiliaries=fp.optimal_auxiliaries(link, at.V))

    def load_own_variables(self, store: Any) -> None:
        super().load_own_variables(migrations.aux_update_weights(self, store))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"priced": self.priced}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FPAuxUpdate":
        # A subclass need not take `priced`.
        takes_it = cls is FPAuxUpdate
        return super().from_config(migrations.steps_config(config) if takes_it else config)
