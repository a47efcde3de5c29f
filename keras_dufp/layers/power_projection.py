"""The projection onto the power limits."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.layers.state import StateLayer
from keras_dufp.ops import iterate, projection
from keras_dufp.ops.link import Link, as_real
from keras_dufp.ops.tracing import custom_gradient

_GREATEST_GRADIENT = 1e9


@keras.saving.register_keras_serializable("keras_dufp")
class PowerProjection(StateLayer):
    """Scales the beamformer down to the state's `power` if it is above it (eq. 16).

    Args:
        antenna_power: A further limit on each antenna, in the units of `power`: one value, or L.
            Rows of V over their limit are scaled down first. The result always meets both limits,
            and is the nearest such point if the antennas' limits sum to at most `power`.
    """

    may_tile = True

    def __init__(self, antenna_power: Any = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.antenna_power = (
            None
            if antenna_power is None
            else np.asarray(checks.parameter_config("antenna_power", antenna_power))
        )

    def update(self, link: Link) -> Link:
        if self.antenna_power is not None:
            checks.check_broadcast(
                "antenna_power", self.antenna_power.shape, [link.antennas], "[L]"
            )
            limit = as_real(self.antenna_power.reshape(1, -1, 1, 1), link.channel.dtype)
            limit /= tf.square(link.root_power)
            link = iterate.moved(link, projection.project_antennas(link.beamformer, limit))
        link = iterate.scaled(link, projection.shrinkage(iterate.power(link)))
        gains = link.gains if link.gains is None else _bound_gradient(link.gains)
        return link._replace(beamformer=_bound_gradient(link.beamformer), gains=gains)

    def get_config(self) -> dict[str, Any]:
        limit = None if self.antenna_power is None else self.antenna_power.tolist()
        return super().get_config() | {"antenna_power": limit}


@custom_gradient
def _bound_gradient(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    # A step that is too long for the SNR multiplies the gradient by about the SNR, so a few of
    # them would overflow. A gradient that training can use is nowhere near this bound.
    return x, lambda upstream: tf.clip_by_value(upstream, -_GREATEST_GRADIENT, _GREATEST_GRADIENT)
