"""The paper's model."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.pgd_step import PGDStep
from keras_dufp.layers.power_projection import PowerProjection
from keras_dufp.layers.start import MatchedFilter
from keras_dufp.models.base import BeamformingModel
from keras_dufp.ops import fp, iterate
from keras_dufp.ops.link import Link
from keras_dufp.ops.loops import trajectory


@keras.saving.register_keras_serializable("keras_dufp")
class UIDUFP(BeamformingModel):
    """Uncertainty-injected deep unfolded fractional programming.

    From the matched filter, each layer is an `FPAuxUpdate` and then `num_steps` times a `PGDStep`
    and a `PowerProjection`. It maps complex `H`, `[..., L, K]`, to `V` of the same shape. `fit`
    takes channels alone, and sums the loss over the layers. The step sizes suit the size and
    the SNR that they were trained at.

    Args:
        num_layers: M in the paper.
        num_steps: N in the paper.
        power, noise, error_variance, weights: As for `MatchedFilter`; so is a dict input.
        antenna_power: As for `PowerProjection`.
        num_draws, error_model, seed: As for `UncertaintyInjection`.
        inject: If false, the loss is the WSR on the estimate itself (eq. 18). The metric is
            still the robust WSR.
    """

    def __init__(
        self,
        num_layers: int = 6,
        num_steps: int = 4,
        power: Any = 10.0,
        noise: Any = 1.0,
        error_variance: Any = 0.05,
        weights: Any = None,
        *,
        antenna_power: Any = None,
        num_draws: int = 1000,
        error_model: Any = None,
        inject: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        dtype = kwargs.get("dtype")
        start = MatchedFilter(power, noise, error_variance, weights, name="start", dtype=dtype)
        super().__init__(start, **kwargs)
        self.num_layers = checks.check_count("num_layers", num_layers)
        self.num_steps = checks.check_count("num_steps", num_steps)
        self.aux_update = FPAuxUpdate(name="aux_update", dtype=dtype)
        self.steps = [
            [PGDStep(name=f"step_{m + 1}_{n + 1}", dtype=dtype) for n in range(num_steps)]
            for m in range(num_layers)
        ]
        self.projection = PowerProjection(antenna_power, name="projection", dtype=dtype)
        self.finish(num_draws, error_model, inject, seed)
        self.built = True

    @property
    def step_sizes(self) -> np.ndarray:
        """The learned step sizes, `[num_layers, num_steps]`."""
        return np.array([[step.step_size.numpy() for step in steps] for steps in self.steps])

    @tf.autograph.experimental.do_not_convert
    def layer_beamformers(self, H: Any) -> tf.Tensor:
        """The beamformer after each layer, `[num_layers, ..., L, K]`."""
        problem = self.start.checked_problem(H)
        batch = tf.shape(problem["channel"])[:-2]
        problem["channel"] = tf.convert_to_tensor(problem["channel"])
        return tf.stack([link.physical_beamformer(batch) for link in self.iterates(problem)])

    def unfold(self, link: Link) -> list[Link]:
        limits_antennas = self.projection.antenna_power is not None
        # Scaling rows leaves the span. With K > L, X would be larger than V, and not unique.
        in_span = not limits_antennas and link.users <= link.antennas
        start = self.start.update(iterate.working_link(link, in_span))
        if limits_antennas:
            start = self.projection.update(start)
        sizes = tf.stack([tf.stack([step.step_size.value for step in row]) for row in self.steps])
        carried = ("beamformer", "gains") if in_span else ("beamformer",)

        # The layers differ only in their step sizes, so one loop body compiles for them all.
        def layer(index: tf.Tensor, carry: tuple) -> tuple:
            state = self.aux_update.update(start._replace(**dict(zip(carried, carry, strict=True))))
            direction = fp.ascent_direction(state)
            for size in tf.unstack(tf.gather(sizes, index)):
                state = self.projection.update(PGDStep.advance(state, direction, size))
            return tuple(getattr(state, name) for name in carried)

        path = trajectory(self.num_layers, layer, tuple(getattr(start, name) for name in carried))
        return [iterate.restored(link, x, in_span) for x in path]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "num_layers": self.num_layers,
            "num_steps": self.num_steps,
            "antenna_power": self.projection.get_config()["antenna_power"],
        }
