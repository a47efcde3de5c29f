"""Learned layers that fit any cell."""

from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.algebra import Matrix
from keras_dufp.arguments import checks
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import OF_RATES_ALONE
from keras_dufp.layers.state import StateLayer
from keras_dufp.solvers import network, strategy
from keras_dufp.solvers.first_order import Stage


@keras.saving.register_keras_serializable("keras_dufp")
class AdaptiveUpdate(StateLayer):
    """Error-aware WMMSE iterations, each steered by a small network that all users share.

    One set of weights serves any L, K and link parameters. Untrained, each layer is one plain
    iteration, scaled to full power. A user of weight 0 or with a zero channel gets no beam.

    Beyond the paper's cell a layer is two to six extrapolated dual-link iterations, which the
    network steers as far as there are errors. Weights trained on one kind do not suit the other.
    The networks are for the plain sum rate on one band. For any other problem this layer runs the
    general rule of `beamform`, and has nothing to train.

    Args:
        num_layers: How many. They pass a hidden state on, and compile as one loop.
        units: The width of the networks, a multiple of 4.
        seed: Of the initial weights.
        objective: `"proportional_fair"` or `"max_min"` takes the place of the state's objective.
        gamma: As for `beamform`.
        effort: With any, simple answers compete with the result, as they do in `beamform`.
            `"default"` and `"best"` add its selection of users. For the general rule it sets the
            number of iterations.
        skips_layers: Whether to run only the last `num_layers // 2 + 1` layers in the paper's cell,
            if it has 64 antennas for up to 8 users, 128 for up to 16, and so on.
    """

    is_feasible = True

    def __init__(
        self,
        num_layers: int = 1,
        units: int = 32,
        seed: int | None = None,
        *,
        objective: str = "sum",
        effort: str | None = None,
        gamma: float = 0.05,
        skips_layers: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_layers = checks.check_count("num_layers", num_layers)
        self.units = checks.check_count("units", units)
        if units % 4:
            raise ValueError(f"`units` must be a multiple of 4. Received: units={units}")
        self.seed = seed if seed is None else checks.check_seed(seed)
        self.objective = checks.check_choice("objective", objective, OF_RATES_ALONE)
        self.effort, self.gamma, self.skips_layers = check_effort(effort, gamma, skips_layers)
        seeds = keras.random.SeedGenerator(self.seed)
        self.kernels = [
            self.add_weight(
                shape=(self.num_layers, outputs, inputs),
                # The controls start at 0, where they leave WMMSE as it is.
                initializer="zeros"
                if name == "control"
                else keras.initializers.RandomNormal(stddev=inputs**-0.5, seed=seeds),
                name=name,
            )
            for name, (outputs, inputs) in network.kernel_shapes(self.units).items()
        ]

    @property
    def how(self) -> strategy.Effort:
        return strategy.Effort(self.effort, self.gamma, self.skips_layers)

    def load_own_variables(self, store: Any) -> None:
        super().load_own_variables(migrations.adaptive_update_weights(store))

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        return at._replace(V=self.solve(link, at.V, *weights))

    def solve(self, link: Link, V: Matrix | None, *weights: tf.Tensor) -> Matrix:
        """With no V it starts from RZF, in a cheaper form or after choosing users."""
        # Reshaping turns the sparse gradients of each layer's slice into ordinary tensors.
        kernels = network.Network(*(tf.reshape(x, x.shape) for x in weights))
        link = link if self.objective == "sum" else link.with_objective(self.objective)
        return strategy.solve(link, kernels, self.how, V)

    def get_config(self) -> dict[str, Any]:
        own = {"num_layers": self.num_layers, "units": self.units, "seed": self.seed}
        named = {} if self.objective == "sum" else {"objective": self.objective}
        return super().get_config() | own | self.effort_config() | named

    def effort_config(self) -> dict[str, Any]:
        """What is not at its default."""
        plain, own = strategy.Effort()._asdict(), self.how._asdict()
        return {name: x for name, x in own.items() if x != plain[name]}


def check_effort(effort: Any, gamma: Any, skips_layers: bool = False) -> strategy.Effort:
    return strategy.Effort(
        None if effort is None else checks.check_choice("effort", effort, strategy.EFFORTS),
        checks.check_gamma(gamma),
        bool(skips_layers),
    )


def effort_of_solver(effort: Any = None, gamma: Any = None) -> strategy.Effort:
    """For the `effort` and `gamma` of `beamform`."""
    effort = "default" if effort is None else effort
    how = check_effort(effort, strategy.TRAINED_GAMMA if gamma is None else gamma)
    return how._replace(skips_layers=effort == "default")


def effort_in(layers: Iterable[keras.Layer]) -> strategy.Effort:
    """That of the last solver among these layers."""
    found = (getattr(layer, "how", None) for layer in layers)
    return [strategy.Effort(), *(x for x in found if isinstance(x, strategy.Effort))][-1]
