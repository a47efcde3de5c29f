"""Learned layers that fit any cell."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.arguments import checks
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import OBJECTIVES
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

    Args:
        num_layers: How many. They pass a hidden state on, and compile as one loop.
        units: The width of the networks, a multiple of 4.
        seed: Of the initial weights.
        objective, gamma: As for `beamform`. The fair objectives have nothing to train.
        effort: `"default"` and `"best"` add the selection of users that `beamform` has at those
            efforts. For a fair objective it sets the number of iterations.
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
        self.goal = check_goal(objective, effort, gamma)
        self.skips_layers = bool(skips_layers)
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

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        return at._replace(V=self.solve(link, at.V, *weights))

    def solve(self, link: Link, V: Matrix | None, *weights: tf.Tensor) -> Matrix:
        """With no V it starts from RZF, in a cheaper form or after choosing users."""
        # Reshaping turns the sparse gradients of each layer's slice into ordinary tensors.
        kernels = network.Network(*(tf.reshape(x, x.shape) for x in weights))
        return strategy.solve(link, kernels, self.goal, V, self.skips_layers)

    def get_config(self) -> dict[str, Any]:
        own = {"num_layers": self.num_layers, "units": self.units, "seed": self.seed}
        return super().get_config() | own | self.goal_config()

    def goal_config(self) -> dict[str, Any]:
        """What is not at its default."""
        plain = strategy.Goal()._asdict() | {"skips_layers": False}
        own = self.goal._asdict() | {"skips_layers": self.skips_layers}
        return {name: x for name, x in own.items() if x != plain[name]}


def check_goal(objective: Any = "sum", effort: Any = None, gamma: Any = 0.05) -> strategy.Goal:
    return strategy.Goal(
        checks.check_choice("objective", objective, tuple(OBJECTIVES)),
        None if effort is None else checks.check_choice("effort", effort, strategy.EFFORTS),
        checks.check_gamma(gamma),
    )
