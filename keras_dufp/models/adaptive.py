"""One model for every cell."""

from importlib import resources
from typing import Any

import keras
import numpy as np

from keras_dufp.layers.adaptive_update import AdaptiveUpdate
from keras_dufp.layers.start import RZFStart
from keras_dufp.models.base import BeamformingModel
from keras_dufp.ops.link import Link

WEIGHTS_FILE = resources.files("keras_dufp.models") / "adaptive_weights.npz"


@keras.saving.register_keras_serializable("keras_dufp")
class AdaptiveBeamformer(BeamformingModel):
    """`RZFStart`, then `AdaptiveUpdate`: one set of weights for any L, K and link parameters.

    It maps complex `H`, `[..., L, K]`, to `V` of the same shape. The constructor gives an
    untrained model, and `pretrained` the one behind `beamform`.

    Args:
        num_layers, units: As for `AdaptiveUpdate`.
        power, noise, error_variance, weights: As for `MatchedFilter`; so is a dict input.
        num_draws, error_model, inject: As for `UIDUFP`.
        seed: Of the initial weights and the draws.
    """

    def __init__(
        self,
        num_layers: int = 8,
        units: int = 32,
        power: Any = 10.0,
        noise: Any = 1.0,
        error_variance: Any = 0.05,
        weights: Any = None,
        *,
        num_draws: int = 1000,
        error_model: Any = None,
        inject: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        dtype = kwargs.get("dtype")
        start = RZFStart(power, noise, error_variance, weights, name="start", dtype=dtype)
        super().__init__(start, **kwargs)
        self.refinement = AdaptiveUpdate(num_layers, units, seed, name="refinement", dtype=dtype)
        self.finish(num_draws, error_model, inject, seed)
        self.built = True

    @classmethod
    def pretrained(cls, **kwargs: Any) -> "AdaptiveBeamformer":
        """A new model with the shipped weights, to fine-tune or export.

        Args:
            **kwargs: Arguments of the constructor, but for `num_layers` and `units`.
        """
        with WEIGHTS_FILE.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            model = cls(*stored["encode"].shape[:2], **kwargs)
            for kernel in model.refinement.kernels:
                kernel.assign(stored[kernel.name])
        return model

    def unfold(self, link: Link) -> list[Link]:
        return [self.refinement.update(link)]

    def get_config(self) -> dict[str, Any]:
        own = {"num_layers": self.refinement.num_layers, "units": self.refinement.units}
        return super().get_config() | own
