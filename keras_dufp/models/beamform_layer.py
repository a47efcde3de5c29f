"""The pretrained solver as a layer."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import checks, link_keywords, problems
from keras_dufp.downlink import network, solver
from keras_dufp.downlink.link import link_of
from keras_dufp.downlink.parameters import is_textbook, simplest
from keras_dufp.layers.adaptive_update import check_goal
from keras_dufp.layers.start import as_dict
from keras_dufp.layers.state import ComplexInputLayer
from keras_dufp.models.adaptive import shipped_kernels


@keras.saving.register_keras_serializable("keras_dufp")
class Beamform(ComplexInputLayer):
    """`beamform` as a layer: it maps complex `H`, `[..., L, K N]`, to `V`, and has nothing to train.

    Gradients pass through it to the channel and to the link parameters. A call takes the link
    keywords too, as numbers or tensors, and they hold for that call: `layer(H, weights=learned)`.
    So do the entries of a dict input, as for `MatchedFilter`. A saved model keeps the pretrained
    weights that it was made with.

    Args:
        power, noise, error_variance, weights, objective, effort, gamma: As for `beamform`.
        **kwargs: The other link keywords of `beamform`, and those of a Keras layer.
    """

    def __init__(
        self,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        *,
        objective: str | None = None,
        effort: str | None = None,
        gamma: float | None = None,
        **kwargs: Any,
    ) -> None:
        given = {"power": power, "noise": noise, "error_variance": error_variance}
        given |= {"weights": weights} | link_keywords.take(kwargs)
        super().__init__(**kwargs)
        self._keywords = link_keywords.LinkKeywords(given)
        goal = {"objective": objective, "effort": effort, "gamma": gamma}
        self._solver = _Solver(
            check_goal(**{"effort": "default"} | {k: x for k, x in goal.items() if x is not None})
        )

    def link(self, **given: Any) -> dict[str, Any]:
        """The link parameters of a call with these keywords."""
        keywords = link_keywords.overridden(self._keywords.values(), given)
        return problems.check_keywords(problems.with_defaults({"noise": 1.0} | keywords))

    @link_keywords.spelled_out
    def call(self, inputs: Any, **link: Any) -> tf.Tensor:
        given = link_keywords.overridden(as_dict(inputs), link)
        channel = given.pop("channel")
        problem = simplest(problems.check_problem(channel, self.link(**given)))
        return self._solver(problem, self.real_dtype)

    def compute_output_shape(self, inputs_shape: Any) -> tuple:
        return tuple(as_dict(inputs_shape)["channel"])

    def compute_output_spec(self, inputs: Any, **link: Any) -> keras.KerasTensor:
        channel = as_dict(inputs)["channel"]
        checks.check_matrix_spec("H", channel.shape, channel.dtype)
        return keras.KerasTensor(channel.shape, self.compute_dtype)

    def save_own_variables(self, store: Any) -> None:
        for name, kernel in self._solver.kernels.items():
            store[name] = kernel

    def load_own_variables(self, store: Any) -> None:
        self._solver.kernels = {name: np.asarray(store[name]) for name in self._solver.kernels}

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self._keywords.config() | self._solver.goal._asdict()


class _Solver:
    """The networks for the paper's cell and for real cells, since each call chooses its kind."""

    def __init__(self, goal: solver.Goal) -> None:
        self.goal = goal
        self.kernels = {
            f"{kind}_{name}": kernel
            for kind, textbook in {"paper": True, "cell": False}.items()
            for name, kernel in shipped_kernels(textbook, goal.effort).items()
        }

    def __call__(self, problem: Mapping[str, Any], dtype: str) -> tf.Tensor:
        kind = "paper" if is_textbook(problem) else "cell"
        kernels = (self.kernels[f"{kind}_{name}"] for name in network.Network._fields)
        networks = network.Network(*(tf.constant(x, dtype) for x in kernels))
        link = link_of(problem, dtype)
        V = solver.solve(link, networks, self.goal).like(link.H)
        return link._replace(V=V).beamformer(tf.shape(problem["channel"])[:-2])
