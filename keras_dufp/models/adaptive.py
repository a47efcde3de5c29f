"""One model for every cell."""

from typing import Any

import keras

from keras_dufp.arguments import checks, link_keywords
from keras_dufp.downlink.parameters import KEYWORDS
from keras_dufp.downlink.structure import structure_of
from keras_dufp.layers.adaptive_update import AdaptiveUpdate
from keras_dufp.layers.start import RZFStart
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.unfolded import Unfolded
from keras_dufp.solvers.shipped import shipped_kernels
from keras_dufp.solvers.strategy import EFFORTS


@keras.saving.register_keras_serializable("keras_dufp")
class AdaptiveBeamformer(Unfolded):
    """`RZFStart`, then `AdaptiveUpdate`: one set of weights for any L, K and link parameters.

    It maps complex `H`, `[..., L, K]`, to `V` of the same shape. The constructor gives an
    untrained model, and `pretrained` the one behind `beamform`.

    Args:
        num_layers, units, effort, gamma, skips_layers: As for `AdaptiveUpdate`.
        power, noise, error_variance, weights, objective: As for `MatchedFilter`; so
            is a dict input.
        num_draws, error_model, inject: As for `UIDUFP`.
        seed: Of the initial weights and the draws.
        **kwargs: The other link keywords, as for `MatchedFilter`.
    """

    serves_any_link = True

    def __init__(
        self,
        num_layers: int = 8,
        units: int = 32,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        *,
        objective: Any = "sum",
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
        cell = link_keywords.take(kwargs) | {"objective": objective}
        start = RZFStart(power, noise, error_variance, weights, name="start", dtype=dtype, **cell)
        refinement = AdaptiveUpdate(
            num_layers,
            units,
            seed,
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
        link = RZFStart(**{name: kwargs[name] for name in KEYWORDS if name in kwargs}).link()
        is_fast = checks.check_choice("effort", effort, EFFORTS) == "fast"
        is_textbook = structure_of(link).is_textbook
        kernels = shipped_kernels(is_textbook, is_fast)
        kwargs.setdefault("skips_layers", is_textbook and effort == "default")
        model = cls(*kernels["encode"].shape[:2], effort=effort, **kwargs)
        for kernel in model.refinement.kernels:
            kernel.assign(kernels[kernel.name])
        return model

    def arguments(self) -> dict[str, Any]:
        own = {"num_layers": self.refinement.num_layers, "units": self.refinement.units}
        return self.link_arguments() | own | self.refinement.effort_config()
