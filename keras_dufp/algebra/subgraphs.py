"""Opens the functions that a graph's loops, branches and calls name, by public interfaces alone."""

import graphlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import tensorflow as tf


class Subgraph(tf.Graph):
    """A function's operations, with `inputs` and `outputs` as a traced function's graph has."""

    def __init__(self, definitions: dict[str, Any], name: str, inputs: Sequence[tf.Tensor]) -> None:
        super().__init__()
        self.definitions = definitions
        function = definitions[name]
        arguments = function.signature.input_arg
        with self.as_default():
            self.inputs = [
                tf.compat.v1.placeholder(argument.type, x.shape, f"input.{index}")
                for index, (argument, x) in enumerate(zip(arguments, inputs, strict=True))
            ]
            tensors = {x.name: tensor for x, tensor in zip(arguments, self.inputs, strict=True)}
            for node in _in_order(function.node_def):
                operands = [tensors[x] for x in node.input if not x.startswith("^")]
                op = self.create_op(node.op, operands, name=node.name, attrs=dict(node.attr))
                tensors |= zip(_output_names(node, op), op.outputs, strict=True)
        self.outputs = [tensors[function.ret[x.name]] for x in function.signature.output_arg]


def called_graph(op: tf.Operation, attribute: str, inputs: Sequence[tf.Tensor]) -> Subgraph:
    """The function that `op` names in `attribute`, for inputs of the shapes of `inputs`."""
    graph = op.graph
    if isinstance(graph, Subgraph):
        definitions = graph.definitions
    else:
        definitions = {x.signature.name: x for x in graph.as_graph_def().library.function}
    return Subgraph(definitions, op.get_attr(attribute).name, inputs)


def nodes_in(graph: tf.Graph) -> Iterator[Any]:
    """The definitions of a graph's operations, and of those in all the functions that it calls."""
    definition = graph.as_graph_def()
    yield from definition.node
    for function in definition.library.function:
        yield from function.node_def


def _in_order(nodes: Sequence[Any]) -> list[Any]:
    """Each node after those that it reads."""
    named = {node.name: node for node in nodes}
    sources = {node.name: [x.partition(":")[0] for x in node.input] for node in nodes}
    return [named[x] for x in graphlib.TopologicalSorter(sources).static_order() if x in named]


def _output_names(node: Any, op: tf.Operation) -> list[str]:
    """In a function, a tensor's name is that of its node, of an output, and its place in that."""

    def names(output: Any) -> list[str]:
        count = op.get_attr(output.number_attr) if output.number_attr else 1
        count = len(op.get_attr(output.type_list_attr)) if output.type_list_attr else count
        return [f"{node.name}:{output.name}:{index}" for index in range(count)]

    return list(itertools.chain.from_iterable(map(names, op.op_def.output_arg)))
