"""A user's function as a program without its numbers, which then become its input.

So functions that differ only in their constants and variables share all that is compiled.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.algebra.subgraphs import called_graph
from keras_dufp.algebra.tracing import open_graphs, without_gradients

_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
# With a variable's value in place of its handle, these read it.
_READS = {"ReadVariableOp": "Identity", "ResourceGather": "Gather"}
# In the names of a program's operations, and of those of its gradient.
SCOPE = "dufp_objective"


class Unreplayable(Exception):
    """The function has an operation with state, a branch or a loop."""


class _Step(NamedTuple):
    """Arguments are numbers of earlier results, or lists of them."""

    operation: str
    arguments: dict[str, Any]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Program:
    steps: tuple[_Step, ...]
    result: int

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()[:24]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, inputs: Sequence[tf.Tensor], values: tf.Tensor) -> tf.Tensor:
        """It computes in the type of `values`, whichever it was traced in."""
        # The last two are the global graph and eager execution.
        for graph in open_graphs()[:-2] if without_gradients() else ():
            graph.add_to_collection(SCOPE, (self, [x.shape for x in (*inputs, values)]))
        with tf.name_scope(SCOPE):
            return self._run(inputs, values)

    def _run(self, inputs: Sequence[tf.Tensor], values: tf.Tensor) -> tf.Tensor:
        results, numbers = list(inputs), values

        def retyped(x: Any) -> Any:
            return values.dtype if isinstance(x, tf.DType) and x.is_floating else x

        for operation, arguments, attributes in self.steps:
            if operation == "number":
                count = tf.TensorShape(attributes["shape"]).num_elements()
                found, numbers = tf.reshape(numbers[:count], attributes["shape"]), numbers[count:]
            elif operation == "Const":
                found = tf.constant(**attributes)
            else:
                given = tf.nest.map_structure(results.__getitem__, arguments)
                settings = {name: retyped(x) for name, x in attributes.items()}
                found = getattr(tf.raw_ops, operation)(**given, **settings)
            results += tf.nest.flatten(found)
        return results[self.result]


def programs_in(graph: tf.Graph) -> dict[Program, list[tf.TensorShape]]:
    """Those that an export's graph calls, with the shapes of their inputs and numbers."""
    return dict(graph.get_collection(SCOPE))


def program_of(function: Any) -> tuple[Program, list[Any]]:
    """Of a concrete function with one result; and its numbers, as arrays or tensors."""
    variables = {id(x.handle): x for x in function.variables}
    own = len(function.inputs) - len(function.captured_inputs)
    reader = _Reader(own)
    outer = [variables.get(id(x), x) for x in function.captured_inputs]
    places = [*range(own), *(reader.number(tf.convert_to_tensor(x)) for x in outer)]
    (result,) = reader.read(function.graph, places)
    return Program(tuple(reader.steps), result), reader.numbers


class _Reader:
    def __init__(self, inputs: int) -> None:
        self.steps: list[_Step] = []
        self.numbers: list[Any] = []
        self._count = inputs

    def number(self, value: Any) -> int:
        if not tf.as_dtype(value.dtype).is_floating:
            if tf.is_symbolic_tensor(value):
                raise Unreplayable(f"a tensor of type {value.dtype.name} from outside it")
            array = value.numpy() if tf.is_tensor(value) else value
            constant = {"value": array.tolist(), "dtype": tf.as_dtype(array.dtype)}
            return self._add(_Step("Const", {}, constant | {"shape": array.shape}))[0]
        self.numbers.append(value)
        return self._add(_Step("number", {}, {"shape": tuple(value.shape)}))[0]

    def read(self, graph: Any, inputs: Sequence[int]) -> list[int]:
        places = {x.name: place for x, place in zip(graph.inputs, inputs, strict=True)}

        def place_of(tensor: tf.Tensor) -> int:
            if tensor.name not in places:
                found = self._operation(tensor.op, [place_of(x) for x in tensor.op.inputs])
                places.update(zip((x.name for x in tensor.op.outputs), found, strict=True))
            return places[tensor.name]

        # In the graph's order, the recursion stays shallow.
        for op in _needed(graph):
            place_of(op.outputs[0])
        return [place_of(x) for x in graph.outputs]

    def _operation(self, op: tf.Operation, inputs: list[int]) -> list[int]:
        if op.type == "Const":
            return [self.number(tf.make_ndarray(op.get_attr("value")))]
        if op.type in _CALLS:
            return self.read(called_graph(op, "f", op.inputs), inputs)
        has_functions = any(x.type in ("func", "list(func)") for x in op.op_def.attr)
        is_custom = "_gradient_op_type" in op.node_def.attr
        if has_functions or is_custom or (op.op_def.is_stateful and op.type not in _READS):
            raise Unreplayable("a custom gradient" if op.type == "IdentityN" else op.type)
        name = _READS.get(op.type, op.type)
        accepted = list(inspect.signature(getattr(tf.raw_ops, name)).parameters)
        rest, arguments = iter(inputs), {}
        for key, argument in zip(accepted, op.op_def.input_arg, strict=False):
            count = op.get_attr(argument.number_attr) if argument.number_attr else None
            count = len(inputs) if argument.type_list_attr else count
            arguments[key] = next(rest) if count is None else [next(rest) for _ in range(count)]
        attributes = {x: op.get_attr(x) for x in accepted if x in op.node_def.attr}
        return self._add(_Step(name, arguments, attributes), len(op.outputs))

    def _add(self, step: _Step, results: int = 1) -> list[int]:
        self.steps.append(step)
        self._count += results
        return list(range(self._count - results, self._count))


def _needed(graph: Any) -> list[tf.Operation]:
    wanted = {x.op.name for x in graph.outputs}
    for op in reversed(operations := graph.get_operations()):
        if op.name in wanted:
            wanted.update(x.op.name for x in op.inputs)
    return [op for op in operations if op.name in wanted]


def on_rows(function: Callable[..., tf.Tensor], *data: tf.Tensor) -> tf.Tensor:
    """A function of `[n, columns]` tensors, on each row of the data of some real matrices."""
    zero = sum(tf.zeros_like(x[:, :, :1]) for x in data if x.shape[2])
    rows = [tf.transpose(x + zero, [0, 1, 3, 2]) for x in data]
    count = tf.size(zero)
    return tf.reshape(function(*(tf.reshape(x, [count, x.shape[3]]) for x in rows)), tf.shape(zero))
