"""The pretrained solver as a layer."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.arguments import link_keywords
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.layers.adaptive_update import effort_of_solver
from keras_dufp.layers.origin import Origin, noted
from keras_dufp.layers.start import StartLayer
from keras_dufp.solvers import strategy
from keras_dufp.solvers.network import Network
from keras_dufp.solvers.shipped import shipped_kernels


@keras.saving.register_keras_serializable("keras_dufp")
class Beamform(StartLayer):
    """`beamform` as a layer. It maps complex `H`, `[..., L, K N]`, to `V`, with nothing to train.

    Gradients pass through it to the channel and to the link parameters. A call takes the link
    keywords too, as numbers or tensors, and they hold for that call: `layer(H, weights=learned)`.
    So do the entries of a dict input. In `Unfolded` it stands in place of `MatchedFilter`. A saved
    model keeps the pretrained weights that it was made with.

    Args:
        power, noise, error_variance, weights, objective, effort, gamma: As for `beamform`.
        **kwargs: The other link keywords, as for `beamform`; and those of a Keras
            layer.
    """

    def __init__(
        self,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        *,
        objective: Any = None,
        effort: str | None = None,
        gamma: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(power, noise, error_variance, weights, objective=objective, **kwargs)
        self._solver = _Solver(effort_of_solver(effort, gamma))

    @property
    def how(self) -> strategy.Effort:
        return self._solver.how

    def result(self, inputs: Any, keywords: Keywords) -> tf.Tensor:
        # A call that is traced cannot see the means, and must give the same beams.
        problem = self.problem(inputs, reads_structure=True, **keywords).simplest(has_means=False)
        link = link_of(problem, self.real_dtype)
        return noted(link.beamformer(self.begin(link)), Origin(link))

    def begin(self, link: Link) -> Matrix:
        return self._solver(link)

    def compute_output_spec(self, state: Any, **kwargs: Any) -> keras.KerasTensor:
        return keras.KerasTensor(
            self.beamformer_shape(state, **link_keywords.take(kwargs)), self.compute_dtype
        )

    def save_own_variables(self, store: Any) -> None:
        for name, kernel in self._solver.kernels.items():
            store[name] = kernel

    def load_own_variables(self, store: Any) -> None:
        self._solver.kernels = {name: np.asarray(store[name]) for name in self._solver.kernels}

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"effort": self.how.effort, "gamma": self.how.gamma}


class _Solver:
    """Holds the networks of the paper's cell and of real cells, since each call chooses its kind.

    They are constants and not variables, so that nothing can make them trainable.
    """

    def __init__(self, how: strategy.Effort) -> None:
        self.how = how
        self.kernels = {
            _stored_name(is_textbook, name): kernel
            for is_textbook in (True, False)
            for name, kernel in shipped_kernels(is_textbook, how.effort == "fast").items()
        }

    def __call__(self, link: Link) -> Matrix:
        names = (_stored_name(link.structure.is_textbook, name) for name in Network._fields)
        network = Network(*(tf.constant(self.kernels[name], link.H.dtype) for name in names))
        return strategy.solve(link, network, self.how).like(link.H)


def _stored_name(is_textbook: bool, kernel: str) -> str:
    return f"{'paper' if is_textbook else 'cell'}_{kernel}"
