"""One model for every cell."""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import keras
import numpy as np

from keras_dufp.arguments import checks
from keras_dufp.arguments.problems import check_keywords, with_defaults
from keras_dufp.downlink.parameters import CELL, PARAMETERS
from keras_dufp.downlink.structure import structure_of
from keras_dufp.layers.adaptive_update import AdaptiveUpdate
from keras_dufp.layers.start import RZFStart, take_cell
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding
from keras_dufp.models.unfolded import Unfolded
from keras_dufp.solvers.strategy import EFFORTS

_FOLDER = resources.files("keras_dufp.models")
# By whether they are for the paper's cell, and whether they are for the effort "fast".
WEIGHTS_FILES = {
    (True, False): _FOLDER / "adaptive_weights.npz",
    (True, True): _FOLDER / "adaptive_weights_fast.npz",
    (False, False): _FOLDER / "cell_weights.npz",
    (False, True): _FOLDER / "cell_weights.npz",
}
# For real cells, "fast" takes these two of the four layers: the best pair on generated cells.
_FAST_CELL_LAYERS = (1, 3)


def shipped_kernels(
    is_textbook: bool, is_fast: bool, fast_cell_layers: tuple[int, ...] = _FAST_CELL_LAYERS
) -> dict[str, np.ndarray]:
    source = WEIGHTS_FILES[is_textbook, is_fast]
    with source.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        layers = list(fast_cell_layers) if is_fast and not is_textbook else slice(None)
        return {name: stored[name][layers] for name in stored}


@keras.saving.register_keras_serializable("keras_dufp")
class AdaptiveBeamformer(Unfolded):
    """`RZFStart`, then `AdaptiveUpdate`: one set of weights for any L, K and link parameters.

    It maps complex `H`, `[..., L, K]`, to `V` of the same shape. The constructor gives an
    untrained model, and `pretrained` the one behind `beamform`.

    Args:
        num_layers, units, objective, effort, gamma, skips_layers: As for `AdaptiveUpdate`.
        power, noise, error_variance, weights: As for `MatchedFilter`; so is a dict input.
        num_draws, error_model, inject: As for `UIDUFP`.
        seed: Of the initial weights and the draws.
        **kwargs: The keywords of real cells, as for `MatchedFilter`.
    """

    serves_any_link = True

    def __init__(
        self,
        num_layers: int = 8,
        units: int = 32,
        power: Any = None,
        noise: Any = 1.0,
        error_variance: Any = None,
        weights: Any = None,
        *,
        objective: str = "sum",
        effort: str | None = None,
        gamma: float = 0.05,
        skips_layers: bool = False,
        num_draws: int = 1000,
        error_model: Any = None,
        inject: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        dtype = kwargs.get("dtype")
        start = RZFStart(
            power, noise, error_variance, weights, name="start", dtype=dtype, **take_cell(kwargs)
        )
        refinement = AdaptiveUpdate(
            num_layers,
            units,
            seed,
            objective=objective,
            effort=effort,
            gamma=gamma,
            skips_layers=skips_layers,
            name="refinement",
            dtype=dtype,
        )
        injection = UncertaintyInjection(
            num_draws, error_model, seed=seed, name="injection", dtype=dtype
        )
        super().__init__([start, refinement, injection], inject=inject, **kwargs)
        self.refinement = refinement

    @classmethod
    def pretrained(cls, effort: str = "default", **kwargs: Any) -> "AdaptiveBeamformer":
        """A new model with the shipped weights, to fine-tune or export.

        With any keyword of real cells it has the weights for those, and otherwise the weights for
        the paper's cell. There the default effort sets `skips_layers`.

        Args:
            effort: As for `beamform`.
            **kwargs: Arguments of the constructor, but for `num_layers` and `units`.
        """
        link = {name: kwargs.get(name) for name in (*PARAMETERS, *CELL)}
        link = check_keywords(with_defaults(link | {"noise": 1.0}))
        is_fast = checks.check_choice("effort", effort, EFFORTS) == "fast"
        is_textbook = structure_of(link).is_textbook
        kernels = shipped_kernels(is_textbook, is_fast)
        kwargs.setdefault("skips_layers", is_textbook and effort == "default")
        model = cls(*kernels["encode"].shape[:2], effort=effort, **kwargs)
        for kernel in model.refinement.kernels:
            kernel.assign(kernels[kernel.name])
        return model

    def unfold(self, problem: Mapping[str, Any], training: bool = False) -> Unfolding:
        if structure_of(problem).is_textbook != structure_of(self.start.link()).is_textbook:
            raise ValueError(
                "An AdaptiveBeamformer's weights serve either the paper's cell or real cells. Make "
                f"it with the same kind of keywords as it gets. Received: {sorted(problem)}"
            )
        return super().unfold(problem, training)

    def arguments(self) -> dict[str, Any]:
        own = {"num_layers": self.refinement.num_layers, "units": self.refinement.units}
        return self.link_arguments() | own | self.refinement.goal_config()
