"""The learned baseline of Cui and Yu."""

import math
from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra import pack
from keras_dufp.algebra.entrywise import root
from keras_dufp.arguments import checks, link_keywords
from keras_dufp.downlink.limits import full_power
from keras_dufp.downlink.link import REFERENCE_SNR
from keras_dufp.downlink.parameters import CELL
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.layers.start import MatchedFilter
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.solvers import gram

_HIDDEN_UNITS = (200, 200, 200, 200)


@keras.saving.register_keras_serializable("keras_dufp")
class DLUI(BeamformingModel):
    """DL-UI (Cui and Yu): fixed RZF directions, and a network that splits the power.

    The directions are the unit-norm columns of `H (H^H H + alpha I)^-1`. Four ReLU layers of 200
    units map `H^H directions` to a softmax over the users. The first input fixes K.

    Args:
        power, noise, error_variance, weights: As for `MatchedFilter`.
        alpha: The regulariser, for H in the units in which power is 10 and noise is 1.
        num_draws, error_model, inject: As for `UIDUFP`.
        seed: Of the initial weights and the draws.
        **kwargs: `nmse`, as for `beamform`; and the keywords of a Keras model.
    """

    def __init__(
        self,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        *,
        alpha: float = 1.0,
        num_draws: int = 1000,
        error_model: Any = None,
        inject: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        dtype = kwargs.get("dtype")
        link = link_keywords.take(kwargs)
        start = MatchedFilter(
            power, noise, error_variance, weights, name="start", dtype=dtype, **link
        )
        _refuse(start.link())
        super().__init__(start, **kwargs)
        self.alpha = checks.check_number("alpha", alpha, least=0)
        self.network: list[keras.layers.Dense] = []
        injection = UncertaintyInjection(
            num_draws, error_model, seed=seed, name="injection", dtype=dtype
        )
        self.finish(injection, inject)

    def adapt_to_size(self, antennas: int, users: int) -> None:
        if self.network and self.network[-1].units != users:
            raise ValueError(
                f"This DLUI was built for {self.network[-1].units} users. Received: {users} users"
            )
        if self.network:
            return
        seed, inputs = self.injection.seed, 2 * users * users
        for depth, units in enumerate((*_HIDDEN_UNITS, users)):
            dense = keras.layers.Dense(
                units,
                activation="relu" if depth < len(_HIDDEN_UNITS) else None,
                kernel_initializer=keras.initializers.GlorotUniform(
                    None if seed is None else seed + depth
                ),
                name=f"dense_{depth + 1}",
                dtype=self.dtype,
                trainable=self.trainable,
            )
            dense.build((None, inputs))
            self.network.append(dense)
            inputs = units
        self.built = True

    def unfold(self, problem: Mapping[str, Any]) -> Unfolding:
        link = link_of(problem, self.dtype)
        _refuse(problem)
        geometry = gram.geometry_of(link)
        directions = gram.loaded_directions(geometry, self.alpha * REFERENCE_SNR)
        gains = link.H.adjoint @ directions / math.sqrt(REFERENCE_SNR)
        x = tf.concat([part.unpack([-1]) for part in (gains.real, gains.imag)], 1)
        x = tf.reshape(x, [-1, 2 * link.H.columns**2])
        for dense in self.network:
            x = dense(x)
        # Users who are off take no share.
        shares = tf.nn.softmax(x[:, None] + (geometry.active.unpack([-1]) - 1) * 1e30)
        V = full_power(directions * root(pack(shares, like=directions)))
        return Unfolding(link, V, [(self.injection, V)])

    def arguments(self) -> dict[str, Any]:
        return self.link_arguments() | {"alpha": self.alpha}


def _refuse(keywords: Mapping[str, Any]) -> None:
    for name in (*CELL, "error_profile"):
        if keywords.get(name) is not None:
            name = name.replace("profile", "covariance")
            raise ValueError(f"DLUI solves only the paper's cell, and cannot honour `{name}`.")
