"""Finds the layer behind an operation that could not be exported."""

import re
from collections.abc import Sequence

import keras
import tensorflow as tf

from keras_dufp.algebra.replay import SCOPE

_LABEL = re.compile(r"layer\.(\d+)\.[\d_]*/")
_SLOPE = re.compile(rf"{SCOPE}\w*/([A-Za-z0-9]+)(?:_\d+)?_grad")
_LONGEST_REASON = 160
_MOST_SUSPECTS = 3


class ExportFailure(Exception):
    """`reason` is for the user. `evidence` is any text that may hold an operation's name."""

    def __init__(self, reason: str, evidence: str = "") -> None:
        super().__init__(reason)
        self.reason, self.evidence = reason, evidence

    def explained(self, target: str, layers: Sequence[keras.Layer]) -> str:
        """One short line, which names the layer or else those that we never tested."""
        reason = " ".join(self.reason.split()).rstrip(".")
        if len(reason) > _LONGEST_REASON:
            reason = reason[:_LONGEST_REASON] + ".."
        if SCOPE in self.evidence:
            slope = _SLOPE.search(self.evidence)
            use = f", for the slope of {slope[1]}" if slope else ""
            return f"Cannot export this `objective` to {target}: {reason}{use}."
        if indices := _first_labels(self.evidence):
            return f"Cannot export the layer {_title(layers[indices[-1]])} to {target}: {reason}."
        own = {type(layer): layer for layer in reversed(layers) if _is_custom(layer)}
        suspects = ", ".join(map(_title, list(own.values())[:_MOST_SUSPECTS]))
        advice = f" Look first at {suspects}." if suspects else ""
        return f"Cannot export this model to {target}: {reason}.{advice}"


def label_scopes(layers: Sequence[keras.Layer]) -> None:
    """In the export's graph, which is being traced, each layer's scope has its index for a name.

    Keras's own are ambiguous: `dense_1` may be a layer, or the second call of `dense`.
    """
    labels = {layer.name: f"layer.{index}." for index, layer in enumerate(layers)}
    graph = tf.compat.v1.get_default_graph()
    scope = graph.name_scope
    graph.name_scope = lambda name: scope(labels.get(name, name))


def label_of(name: str) -> str | None:
    """The innermost label in the name of an operation."""
    if SCOPE in name:
        return slope[0] if (slope := _SLOPE.search(name)) else SCOPE
    indices = _LABEL.findall(name)
    return f"layer.{indices[-1]}." if indices else None


def _first_labels(text: str) -> list[int]:
    """The labels in the first name that has any, from the outermost layer inwards."""
    labels = (_LABEL.findall(name) for name in re.findall(r"[\w./-]+", text))
    return [int(index) for index in next(filter(None, labels), [])]


def _is_custom(layer: keras.Layer) -> bool:
    package = type(layer).__module__.partition(".")[0]
    return isinstance(layer, keras.layers.Lambda) or package not in ("keras", "keras_dufp")


def _title(layer: keras.Layer) -> str:
    return f"'{layer.name}' ({type(layer).__name__})"
