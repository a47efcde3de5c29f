"""The projection onto the power limits."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import constant
from keras_dufp.algebra.entrywise import bounded_gradient
from keras_dufp.arguments import checks
from keras_dufp.downlink.forms import within_caps
from keras_dufp.downlink.limits import project, project_onto
from keras_dufp.downlink.link import Link
from keras_dufp.layers.state import StateLayer
from keras_dufp.solvers import first_order, priced_steps
from keras_dufp.solvers.first_order import Stage

# A step that is too long for the SNR multiplies the gradient by about the SNR, so a few of
# them would overflow. A gradient that training can use is nowhere near this bound.
_GREATEST_GRADIENT = 1e9


@keras.saving.register_keras_serializable("keras_dufp")
class PowerProjection(StateLayer):
    """Scales the beamformer down to the state's limits if it is above them (eq. 16).

    It takes each antenna's limit, then each site's, then the total, and sets to 0 what `serving`
    and `streams` forbid. With `total_streams` it keeps that many of the strongest columns. Last,
    it scales V down to any `probe_cap`.

    Args:
        antenna_power: A further limit on each antenna, in the units of `power`: one value, or L.
            Rows of V over their limit are scaled down first. The result always meets both limits,
            and is the nearest such point if the antennas' limits sum to at most `power`.
        preconditioned: Whether to end a layer of preconditioned steps. It then first scales V to
            full power, up or down, and updates the multipliers of the limits. With `prices`, it
            takes each stream's own step in power in place of that.
    """

    is_feasible = True

    def __init__(
        self, antenna_power: Any = None, preconditioned: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.preconditioned = bool(preconditioned)
        self.writes = ("beamformer", "memory") if preconditioned else ("beamformer",)
        self.antenna_power = (
            None
            if antenna_power is None
            else np.asarray(checks.parameter_config("antenna_power", antenna_power))
        )
        self.is_first_order = antenna_power is None

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        if priced_steps.PRICES in at.memory:
            at = priced_steps.finish(at)
        elif self.preconditioned:
            at = first_order.finish(link, at)
        V = at.V
        if self.antenna_power is not None:
            checks.check_broadcast("antenna_power", self.antenna_power.shape, [V.rows], "[L]")
            limit = constant(self.antenna_power.reshape(1, -1) * np.ones(V.rows), V.dtype)
            V = project_onto(V, limit / link.root_power.abs2)
        V = within_caps(link, project(link, V)) if link.goal.probes else project(link, V)
        V = V.mapped(lambda x: bounded_gradient(x, _GREATEST_GRADIENT))
        return at._replace(V=V)

    def get_config(self) -> dict[str, Any]:
        limit = None if self.antenna_power is None else self.antenna_power.tolist()
        return super().get_config() | {"antenna_power": limit}
