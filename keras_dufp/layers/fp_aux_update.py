"""The update of the auxiliary variables of fractional programming."""

from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.downlink import fp
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import needs_prices
from keras_dufp.layers.state import StateLayer
from keras_dufp.solvers import first_order, priced_steps
from keras_dufp.solvers.first_order import Stage

_FIRST_MOMENTUM = 0.6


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
        priced: If false, the steps ascend the plain sum rate, whatever the objective. Models that
            were stored without prices have that.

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
            self.add_price_step(state_shape)

    def add_price_step(self, entries: Mapping[str, Any]) -> None:
        """If a state with these entries has prices."""
        if self.priced and needs_prices(entries) and self.price_step is None:
            self.price_step = self.add_weight(shape=(), initializer="ones", name="price_step")

    def sets_prices(self, link: Link) -> bool:
        terms = link.goal.min_rate or link.goal.demand or link.goal.probes
        if not self.priced and (terms or link.structure.has_common_stream):
            raise ValueError(
                "With priced=False, the layers cannot honour `min_rate`, `demand`, `probes` or "
                "`common_stream`."
            )
        return self.priced and priced_steps.applies(link)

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
        stored = {name: store[name] for name in store.keys()}  # noqa: SIM118
        if self.price_step is not None and len(stored) == len(self.weights) - 1:
            # These weights were trained before there were prices.
            stored[str(len(stored))], self.priced = self.price_step.numpy(), False
        super().load_own_variables(stored)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"priced": self.priced}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FPAuxUpdate":
        takes_it = cls is FPAuxUpdate or "priced" in config
        return super().from_config({"priced": False} | config if takes_it else config)
