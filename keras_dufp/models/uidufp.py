"""The paper's model."""

from typing import Any

import keras
import numpy as np

from keras_dufp import migrations
from keras_dufp.arguments import checks, link_keywords
from keras_dufp.downlink.parameters import CELL
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.pgd_step import PGDStep
from keras_dufp.layers.power_projection import PowerProjection
from keras_dufp.layers.start import MatchedFilter
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.unfolded import Unfolded


@keras.saving.register_keras_serializable("keras_dufp")
class UIDUFP(Unfolded):
    """Uncertainty-injected deep unfolded fractional programming.

    From the matched filter, each layer is an `FPAuxUpdate` and then `num_steps` times a `PGDStep`
    and a `PowerProjection`. It maps complex `H`, `[..., L, K]`, to `V` of the same shape. `fit`
    takes channels alone, and sums the loss over the layers. The paper's step sizes suit only the
    size, the gains and the SNR that they were trained at.

    Args:
        num_layers: M in the paper.
        num_steps: N in the paper.
        power, noise, error_variance, weights: As for `MatchedFilter`; so is a dict input.
        preconditioned: Whether the layers take steps that need no scale and know of the errors,
            with one projection after each layer. Use it for anything but the paper's setting.
        antenna_power: As for `beamform`.
        num_draws, error_model, seed: As for `UncertaintyInjection`.
        inject: If false, the loss is the WSR on the estimate itself (eq. 18). The metric is
            still the robust WSR.
        priced: As for `FPAuxUpdate`.
        **kwargs: The other link keywords, as for `MatchedFilter`; also those of your own problem.
    """

    def __init__(
        self,
        num_layers: int = 6,
        num_steps: int = 4,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        *,
        preconditioned: bool = False,
        antenna_power: Any = None,
        num_draws: int = 1000,
        error_model: Any = None,
        inject: bool = True,
        priced: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        options: dict[str, Any] = {"preconditioned": preconditioned, "dtype": kwargs.get("dtype")}
        cell = {name: x for name, x in link_keywords.take(kwargs).items() if x is not None}
        # The paper's model starts at its total limit, and projects that onto the antennas' limits.
        is_papers = power is not None and not preconditioned and cell.keys().isdisjoint(CELL)
        in_projection = antenna_power if is_papers else None
        cell |= {"antenna_power": antenna_power} if in_projection is None else {}
        start = MatchedFilter(
            power, noise, error_variance, weights, name="start", **options, **cell
        )
        layers = range(1, checks.check_count("num_layers", num_layers) + 1)
        numbers = range(1, checks.check_count("num_steps", num_steps) + 1)
        steps = [[PGDStep(name=f"step_{m}_{n}", **options) for n in numbers] for m in layers]
        projection = PowerProjection(in_projection, name="projection", **options)
        injection = UncertaintyInjection(
            num_draws, error_model, seed=seed, name="injection", dtype=options["dtype"]
        )
        stack = [start] if in_projection is None else [start, projection]
        shared = FPAuxUpdate(name="aux_update", priced=priced, dtype=options["dtype"])
        for m, row in zip(layers, steps, strict=True):
            if preconditioned:
                stack += [
                    FPAuxUpdate(name=f"aux_update_{m}", priced=priced, **options),
                    *row,
                    projection,
                ]
            else:
                stack += [shared, *(x for step in row for x in (step, projection))]
            stack.append(injection)
        super().__init__(stack, inject=inject, **kwargs)
        self.num_layers, self.num_steps = int(num_layers), int(num_steps)
        self.preconditioned, self.steps, self.projection = bool(preconditioned), steps, projection
        self.aux_update = None if preconditioned else shared

    @property
    def step_sizes(self) -> np.ndarray:
        """The learned step sizes, `[num_layers, num_steps]`."""
        return np.array([[step.step_size.numpy() for step in steps] for steps in self.steps])

    def arguments(self) -> dict[str, Any]:
        own = {"num_layers": self.num_layers, "num_steps": self.num_steps}
        own |= {"preconditioned": True} if self.preconditioned else {}
        own |= {"priced": all(x.priced for x in self.stack if isinstance(x, FPAuxUpdate))}
        limit = {"antenna_power": self.projection.get_config()["antenna_power"]}
        # A keyword of real cells, even one that changes nothing, gives the limits to the start.
        own |= {"user_antennas": 1} if "antenna_power" in self.start.link() else {}
        return limit | own | self.link_arguments()

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        return super().from_config(migrations.steps_config(config))
