"""The output that says by how much a model's beamformers miss their floors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import keras
import tensorflow as tf

from keras_dufp.downlink.link import Link
from keras_dufp.downlink.merit import estimated_shortfall
from keras_dufp.export.patching import wrapped
from keras_dufp.layers.readout import Readout
from keras_dufp.layers.start import StartLayer
from keras_dufp.solvers.strategy import Effort


class Solutions:
    """Notes which tensors our solvers give in one call of a model, and for which problems.

    Only the call shows that: earlier layers may have made the channel, or the floors.
    """

    def __init__(self, layers: Sequence[keras.Layer]) -> None:
        self._layers, self._gamma = layers, Effort().gamma
        self._link: Link | None = None
        self._found: list[tuple[Any, Link | None]] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        with ExitStack() as stack:
            for layer in self._layers:
                is_model = hasattr(layer, "serves_any_link")
                if isinstance(layer, StartLayer):
                    stack.enter_context(wrapped(layer, "begin", self._noting_start))
                if is_model:
                    stack.enter_context(wrapped(layer, "unfold", self._noting_unfolding))
                if isinstance(how := getattr(layer, "how", None), Effort):
                    self._gamma = how.gamma
                reads_beams = isinstance(layer, Readout) and layer.key == "beamformer"
                if is_model or reads_beams or isinstance(layer, StartLayer):
                    stack.enter_context(wrapped(layer, "call", self._noting_result))
            yield

    def shortfall(self, outputs: Sequence[tf.Tensor]) -> tf.Tensor | None:
        """That of the last beamformers with floors that are among the outputs, if any are."""
        for V, link in reversed(self._found):
            if link is not None and link.has_floors and any(V is x for x in outputs):
                return _shortfall(link, V, self._gamma)
        return None

    def _noting_start(self, begin: Callable, link: Link) -> Any:
        self._link = link
        return begin(link)

    def _noting_unfolding(self, unfold: Callable, *args: Any, **kwargs: Any) -> Any:
        unfolding = unfold(*args, **kwargs)
        self._link = unfolding.link
        return unfolding

    def _noting_result(self, call: Callable, *args: Any, **kwargs: Any) -> Any:
        result = call(*args, **kwargs)
        V = result.get("beamformer") if isinstance(result, dict) else result
        self._found.append((V, self._link))
        return result


def _shortfall(link: Link, V: tf.Tensor, gamma: float) -> tf.Tensor:
    """One number for each channel, or for each carrier."""
    missed = link.bands.spread(estimated_shortfall(link, link.rescaled(V), gamma))
    each_band = link.bands.unpack(missed, link.batch_shape)
    rank = link.score_shape.shape[0]
    first = each_band[(slice(None),) * rank + (0,) * (V.shape.rank - rank)]
    return tf.ensure_shape(first, V.shape[:rank])
