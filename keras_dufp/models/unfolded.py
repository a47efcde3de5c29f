"""A model that is a stack of layers."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.arguments import checks
from keras_dufp.arguments.keywords import check_keywords, with_defaults, without_idle
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.structure import structure_of
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.readout import Readout
from keras_dufp.layers.start import StartLayer, without_idle_cap
from keras_dufp.layers.state import traced_spec
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models import driver
from keras_dufp.models.training.base import BeamformingModel


@keras.saving.register_keras_serializable("keras_dufp")
class Unfolded(BeamformingModel):
    """A stack of our layers and yours, which maps complex `H`, `[..., L, K]`, to `V`.

    `fit` needs no labels, and sums the loss of `compile` over the injections. They score the
    beamformer with the noise, errors and weights that the model was given, whatever a layer did to
    the state, and add no entry to it. A stack with no injection gets one at its end.

    Args:
        layers: One `MatchedFilter`, `RZFStart` or `Beamform`, which holds the link parameters.
            Layers after it map states to states. Layers before it give a channel, which may have
            another L than the input, or a dict with `channel` and link parameters.
        inject: If false, the loss is the WSR on the estimate itself (eq. 18). The metric is
            still the robust WSR.
        score_on: The channel that is scored. `"start"` is the one that reaches the start layer,
            for layers before it that change the real channel, such as a surface. `"input"` is the
            model's input, for those that change only the estimate. You must choose if layers come
            before the start.
    """

    def __init__(
        self,
        layers: Sequence[keras.layers.Layer],
        *,
        inject: bool = True,
        score_on: str | None = None,
        **kwargs: Any,
    ) -> None:
        stack = list(layers)
        if stack and isinstance(stack[-1], Readout) and stack[-1].key == "beamformer":
            stack.pop()
        start = _check_stack(stack)
        injections = [x for x in stack if isinstance(x, UncertaintyInjection)]
        if not injections:
            injections.append(UncertaintyInjection(dtype=start.real_dtype))
            stack.append(injections[0])
        for layer in stack:
            if isinstance(layer, FPAuxUpdate) and not layer.built:
                layer.build_for(without_idle_cap(start.link()))
        super().__init__(start, **kwargs)
        self.stack = stack
        self.score_on = _check_score_on(score_on, stack[: stack.index(start)])
        self.finish(injections[-1], inject)
        self.built = all(map(driver.is_ours, stack))

    def unfold(self, problem: Keywords) -> driver.Unfolding:
        kinds = {structure_of(x).is_textbook for x in (problem, self.start.link())}
        if self.serves_any_link and len(kinds) > 1:
            raise ValueError(
                "This model's weights serve either the paper's cell or real cells. Make it with "
                f"the same kind of keywords as it gets. Received: {sorted(problem)}"
            )
        return driver.unfold(self.stack, self.start, problem, self.score_on)

    def problem(self, inputs: Any, least_rank: int = 2) -> Keywords:
        if self.score_on == "input" or self.stack[0] is self.start:
            return super().problem(inputs, least_rank)
        return self._unshaped(inputs, least_rank)

    def _unshaped(self, inputs: Any, least_rank: int = 2) -> Keywords:
        """The driver checks the shapes, since they go with the channel at the start."""
        given = with_defaults(self.start.keywords(inputs))
        channel = checks.check_matrices("H", given.pop("channel"), least_rank)
        return {"channel": channel} | without_idle_cap(without_idle(check_keywords(given)))

    def compute_output_spec(self, inputs: Any, training: bool = False) -> keras.KerasTensor:
        usual = super().compute_output_spec(inputs)
        return usual if self.stack[0] is self.start else traced_spec(self.call, inputs)

    def injections(self) -> list[UncertaintyInjection]:
        return list(dict.fromkeys(x for x in self.stack if isinstance(x, UncertaintyInjection)))

    @tf.autograph.experimental.do_not_convert
    def layer_beamformers(self, H: Any) -> tf.Tensor:
        """The beamformer at each injection, `[injections, ..., L, K]`; in UI-DUFP, each layer."""
        problem = self.problem(H)
        self._note_size(problem["channel"])
        link, _, scored = self.unfold(problem)
        return tf.stack([link.beamformer(V) for _, V in scored])

    def adapt_to_size(self, antennas: int, users: int) -> None:
        if all(layer.built for layer in self.stack):
            self.built = True
            return
        # Layers of the user's make their weights when they first see a state.
        with tf.init_scope(), self.distribute_strategy.scope():
            channel = np.ones((*self.start.batch_shape(), antennas, users), complex)
            channel = tf.constant(channel, self.start.compute_dtype)
            self.unfold(self._unshaped(channel))
        self.built = True

    def arguments(self) -> dict[str, Any]:
        # A layer may stand in several places, which then share its weights.
        distinct = list(dict.fromkeys(self.stack))
        layers = [keras.saving.serialize_keras_object(layer) for layer in distinct]
        order = [distinct.index(layer) for layer in self.stack]
        is_plain = self.score_on == "input" and self.stack[0] is self.start
        return {"layers": layers, "order": order} | (
            {} if is_plain else {"score_on": self.score_on}
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        if "layers" in config:
            config = migrations.stack_config(config)
            distinct = keras.saving.deserialize_keras_object(config["layers"], custom_objects)
            config["layers"] = [distinct[index] for index in config.pop("order")]
        return super().from_config(config)


def _check_score_on(score_on: Any, front: Sequence[keras.layers.Layer]) -> str:
    if score_on is None and front:
        raise ValueError(
            f"The layer {front[0].name} comes before the start, so say which channel is scored. If "
            "it changes the real channel, as a surface does, give score_on='start'. If it changes "
            "only the estimate, give score_on='input'."
        )
    chosen = "input" if score_on is None else score_on
    return checks.check_choice("score_on", chosen, ("input", "start"))


def _check_stack(stack: list[Any]) -> StartLayer:
    for layer in stack:
        if not isinstance(layer, keras.layers.Layer):
            raise ValueError(f"`layers` must hold Keras layers. Received: {layer!r:.80}")
        if isinstance(layer, UncertaintyInjection) and (layer.loss or layer.metric):
            raise ValueError(
                f"Give the loss and the metric to `compile`, and not to the layer {layer.name}."
            )
    ours = [layer for layer in stack if driver.is_ours(layer)]
    starts = [layer for layer in stack if isinstance(layer, StartLayer)]
    if len(starts) != 1 or ours[:1] != starts:
        raise ValueError(
            "`layers` must have one MatchedFilter or RZFStart, or one Beamform, before our other "
            "layers. "
            f"Received: {[type(layer).__name__ for layer in stack]}"
        )
    return starts[0]
