"""Frees a function from XLA, for which one of the functions that it calls may ask."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra.subgraphs import nodes_in
from keras_dufp.export.rewriting import rewrite

_MUST_COMPILE = "_XlaMustCompile"


def without_xla(function: Any) -> Any:
    """Rewriting inlines the calls, and drops XLA's barriers."""
    nodes = nodes_in(function.get_concrete_function().graph)
    if any(_MUST_COMPILE in node.attr and node.attr[_MUST_COMPILE].b for node in nodes):
        return rewrite(function, _unchanged)
    return function


def _unchanged(op: tf.Operation, *inputs: tf.Tensor) -> list[tf.Tensor]:
    attributes = {name: x for name, x in op.node_def.attr.items() if not name.startswith("_")}
    graph = tf.compat.v1.get_default_graph()
    return list(graph.create_op(op.type, list(inputs), attrs=attributes).outputs)
