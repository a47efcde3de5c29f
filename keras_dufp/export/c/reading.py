"""Follows a traced graph for one channel, with its calls, branches and loops."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.names import name_of
from keras_dufp.algebra.subgraphs import called_graph
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import operations, products
from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.nodes import (
    AcrossGroups,
    Cells,
    GroupNumber,
    decoded,
    encoded,
    is_constant,
)
from keras_dufp.export.c.operations import NotFixed, Unsupported
from keras_dufp.export.lowering import without_complex
from keras_dufp.export.pairs import Pair
from keras_dufp.export.rewriting import BRANCHES, CALLS, LOOPS, PASSED_ON, Rule, origin
from keras_dufp.export.substitutes import has_plain_form, plain_form

# Cells, or for a complex tensor a `Pair` of them.
Value = Any

_KERNELS: dict[str, Callable] = {
    "loaded_inverse": products.loaded_inverse,
    "loaded_solve": products.loaded_solve,
    "group_number": lambda graph: graph.add(GroupNumber(1, [])).cells.reshape(()),
    "sum_of_groups": lambda graph, x: _across_groups(graph, x, is_sum=True),
    "maximum_of_groups": lambda graph, x: _across_groups(graph, x, is_sum=False),
}
# A loop of more rounds tests its condition as it runs.
_MOST_COUNTED_ROUNDS = 4096
_MOST_UNROLLED_ROUNDS = 64


def read(graph: Graph, function: Any, inputs: Sequence[Value]) -> list[Value]:
    """The flat outputs of a concrete function. Its variables count as constants."""
    variables = {id(variable.handle): variable for variable in function.variables}
    captured = [variables.get(id(x), x).numpy() for x in function.captured_inputs]
    constants = [
        Pair(encoded(x.real), encoded(x.imag)) if np.iscomplexobj(x) else encoded(x)
        for x in captured
    ]
    return _call(graph, function.graph, [*inputs, *constants])


def _call(graph: Graph, traced: tf.Graph, inputs: Sequence[Value]) -> list[Value]:
    given = {x.name: value for x, value in zip(traced.inputs, inputs, strict=True)}
    return _follow(graph, given, traced.outputs)


def _follow(graph: Graph, values: dict[str, Value], wanted: Sequence[tf.Tensor]) -> list[Value]:
    pending = list(wanted)
    while pending:
        if pending[-1].name in values:
            pending.pop()
            continue
        op = pending[-1].op
        kernel = _KERNELS.get(name_of(op) or "")
        operands = op.inputs[1:] if kernel else op.inputs
        if missing := [x for x in operands if x.name not in values]:
            pending += reversed(missing)
            continue
        inputs = [values[x.name] for x in operands]
        try:
            results = [kernel(graph, *inputs), *inputs] if kernel else _run(graph, op, inputs)
            results = results if isinstance(results, list) else [results]
            values |= {x.name: _checked(x, y) for x, y in zip(op.outputs, results, strict=True)}
        except Unsupported as error:
            error.add_note(op.name)
            raise
    return [values[x.name] for x in wanted]


def _across_groups(graph: Graph, x: Cells, is_sum: bool) -> Cells:
    return graph.add(AcrossGroups(x.size, [graph.copy(x).ravel()], is_sum)).cells.reshape(x.shape)


def _checked(tensor: tf.Tensor, value: Value) -> Value:
    if tensor.dtype.real_dtype == tf.float64 and not all(map(is_constant, _parts(value))):
        raise Unsupported("it computes in float32, and has no float64")
    return value if isinstance(value, Pair) else np.asarray(value)


def _parts(value: Value) -> list[Cells]:
    return list(value) if isinstance(value, Pair) else [value]


def _run(graph: Graph, op: tf.Operation, inputs: list[Value]) -> Value | list[Value]:
    if op.type in (*PASSED_ON, "EnsureShape"):
        return inputs
    if op.type in CALLS:
        return _call(graph, called_graph(op, "f", op.inputs), inputs)
    if op.type in BRANCHES:
        return _branch(graph, op, inputs[0].reshape(()), inputs[1:])
    if op.type in LOOPS:
        return _Loop(graph, op).run(inputs)
    if any(x.dtype.is_complex for x in (*op.inputs, *op.outputs)):
        return _lowered(graph, op, inputs, without_complex)
    if has_plain_form(op) and not (operations.has_rule(op) or all(map(is_constant, inputs))):
        return _lowered(graph, op, inputs, plain_form)
    if any(x.dtype in (tf.string, tf.variant) for x in op.outputs):
        raise Unsupported(f"it has no {op.type}")
    return operations.run(graph, op, *inputs)


def _lowered(graph: Graph, op: tf.Operation, inputs: list[Value], rule: Rule) -> list[Value]:
    """Traces the plain, real operations that stand for `op`, and follows those."""
    values = {}

    def stand_in(cells: Cells, dtype: tf.DType) -> tf.Tensor:
        if dtype.is_integer and is_constant(cells):
            return tf.constant(operations.fixed(cells, dtype))
        tensor = tf.compat.v1.placeholder(dtype.real_dtype, cells.shape)
        values[tensor.name] = cells
        return tensor

    with tf.Graph().as_default():
        arguments = [
            tf.nest.map_structure(lambda cells, x=x: stand_in(cells, x.dtype), value)
            for value, x in zip(inputs, op.inputs, strict=True)
        ]
        try:
            results = rule(op, *arguments)
        except ExportFailure as failure:
            raise Unsupported(failure.reason) from None
    if results is None:
        raise NotFixed(f"it has no {op.type} at positions that depend on the input")
    return tf.nest.pack_sequence_as(results, _follow(graph, values, tf.nest.flatten(results)))


def _chosen(graph: Graph, condition: Cells, a: Any, b: Any) -> Any:
    def choose(x: Cells, y: Cells) -> Cells:
        if x.shape != y.shape:
            raise NotFixed("a shape depends on the input")
        return x if np.array_equal(x, y) else graph.apply("where", condition, x, y)

    return tf.nest.map_structure(choose, a, b)


def _branch(graph: Graph, op: tf.Operation, condition: Cells, inputs: list[Value]) -> list[Value]:
    """The channels of a vector may go different ways, so both are taken."""

    def taken(name: str) -> list[Value]:
        return _call(graph, called_graph(op, name, op.inputs[1:]), inputs)

    if is_constant(condition):
        return taken("then_branch" if condition else "else_branch")
    return _chosen(graph, condition, taken("then_branch"), taken("else_branch"))


class _Loop:
    def __init__(self, graph: Graph, op: tf.Operation) -> None:
        self._graph = graph
        self._condition, self._body = (called_graph(op, x, op.outputs) for x in ("cond", "body"))
        ends = zip(self._body.inputs, self._body.outputs, strict=True)
        self._changing = [i for i, (x, y) in enumerate(ends) if origin(y) is not x]

    def run(self, inputs: list[Value]) -> list[Value]:
        counters = self._counters(inputs)
        count = self._count(inputs, counters)
        if count is None:
            return self._rolled(inputs, {}, None)
        if count > 1:
            try:
                return self._rolled(inputs, counters, count)
            except NotFixed:
                # The shape or position may follow from the counter.
                if count > _MOST_UNROLLED_ROUNDS:
                    raise
        for _ in range(count):
            inputs = _call(self._graph, self._body, inputs)
        return inputs

    def _counters(self, inputs: list[Value]) -> dict[int, np.ndarray]:
        """The values, round by round, of the integers that go up in fixed steps."""
        counters = {}
        for index in self._changing:
            own, last = self._body.inputs[index], origin(self._body.outputs[index]).op
            if own.dtype.is_integer and last.type == "AddV2" and last.inputs[0] is own:
                step, start = tf.get_static_value(last.inputs[1]), inputs[index]
                if step is not None and start.ndim == step.ndim == 0 and is_constant(start):
                    counters[index] = decoded(start) + step * np.arange(_MOST_COUNTED_ROUNDS)
        return counters

    def _count(self, inputs: list[Value], counters: dict[int, np.ndarray]) -> int | None:
        """The number of rounds, if the counters alone decide it."""
        graph = self._graph
        # Nothing reads this loop's carries, so it is never written out.
        with suppress(NotFixed), graph.loop(_MOST_COUNTED_ROUNDS):
            going = _call(graph, self._condition, self._entered(inputs, counters)[0])[0]
            known = graph.known(going)
            if known and known[0] in (graph.root, graph.scope) and not known[1][0].all():
                return int(np.argmin(known[1][0]))
        return None

    def _entered(self, inputs: list[Value], counters: dict[int, np.ndarray]) -> tuple[list, dict]:
        """What a round of the open loop starts from, and the carries of each changing input."""
        graph, values, carries = self._graph, list(inputs), {}
        for index in self._changing:
            if index in counters:
                values[index] = graph.table(graph.scope, counters[index][: graph.scope.count])
            else:
                carries[index] = [graph.carry(x) for x in _parts(inputs[index])]
                values[index] = _shaped([x.cells for x in carries[index]], inputs[index])
        return values, carries

    def _rolled(self, inputs: list[Value], counters: dict, count: int | None) -> list[Value]:
        """With no `count`, it runs until all channels are done, and those that are stand still."""
        graph = self._graph
        going = None if count else _call(graph, self._condition, inputs)[0]
        with graph.loop(count) as scope:
            values, carries = self._entered(inputs, counters)
            outputs = _call(graph, self._body, values)
            pairs = []
            if going is not None:
                scope.running = graph.carry(going)
                running = scope.running.cells.reshape(())
                outputs = _chosen(graph, running, outputs, values)
                pairs.append((scope.running, _call(graph, self._condition, outputs)[0]))
            for index, each in carries.items():
                if _parts(outputs[index])[0].shape != _parts(inputs[index])[0].shape:
                    raise NotFixed("a shape changes from round to round of a loop")
                pairs += zip(each, _parts(outputs[index]), strict=True)
            for carry, following in pairs:
                carry.following = graph.join(following, scope)
        results = list(inputs)
        for index, each in carries.items():
            results[index] = _shaped(list(map(graph.result, each)), inputs[index])
        for index, counted in counters.items():
            results[index] = encoded(counted[count])
        return results


def _shaped(parts: list[Cells], like: Value) -> Value:
    parts = [x.reshape(_parts(like)[0].shape) for x in parts]
    return Pair(*parts) if isinstance(like, Pair) else parts[0]
