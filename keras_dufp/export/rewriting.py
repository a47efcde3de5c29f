"""Traces a graph again, operation by operation, with some operations replaced by rules.

What the outputs do not depend on is left out, calls are inlined, and loops and branches are
rewritten inside. A rule may stand for a tensor with a tuple of tensors. If it computes what is
constant, short loops are unrolled.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.subgraphs import called_graph
from keras_dufp.export import blame
from keras_dufp.export.endpoints import Parts, traced

# A rule takes an operation and its new inputs. It gives one new output, or a list of them.
# It may have an attribute `carried`, a function of each value that a loop hands to its next round.
Rule = Callable[..., Any]

PASSED_ON = (
    *("Identity", "IdentityN", "StopGradient", "ReadVariableOp"),
    *("CheckNumerics", "PreventGradient", "XlaOptimizationBarrier"),
)
CALLS = ("PartitionedCall", "StatefulPartitionedCall")
BRANCHES, LOOPS = ("If", "StatelessIf"), ("While", "StatelessWhile")

# A loop this short costs ONNX Runtime and LiteRT more to steer than to compute.
_MOST_UNROLLED_OPERATIONS = 400


def rewrite(function: Any, rule: Rule) -> Any:
    """`function` with the same signature, and with `rule` in place of each plain operation."""
    concrete = function.get_concrete_function()
    # A variable that Keras does not know of becomes a constant here.
    variables = {id(variable.handle): variable for variable in concrete.variables}
    captured = [variables.get(id(x), x).numpy() for x in concrete.captured_inputs]

    def replayed(parts: Parts) -> Parts:
        constants = [tf.constant(value) for value in captured]
        constants = [rule(x.op) if x.dtype.is_complex else x for x in constants]
        outputs = _replay(concrete.graph, [*parts.values(), *constants], rule)
        return tf.nest.pack_sequence_as(concrete.structured_outputs, outputs)

    return traced(replayed, function.input_signature)


def copy(op: tf.Operation, *inputs: tf.Tensor) -> list[tf.Tensor]:
    """`op` on other inputs. Each complex type in its attributes becomes the real one."""
    attributes = {name: x for name, x in op.node_def.attr.items() if not name.startswith("_")}
    for attribute in attributes.values():
        if attribute.HasField("type"):
            attribute.type = tf.as_dtype(attribute.type).real_dtype.as_datatype_enum
    graph = tf.compat.v1.get_default_graph()
    return list(graph.create_op(op.type, list(inputs), attrs=attributes).outputs)


def _replay(graph: tf.Graph, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    values = {tensor.name: value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for op in _needed(graph):
        if op.outputs[0].name in values:
            continue
        label = blame.label_of(op.name)
        with tf.name_scope(label) if label else nullcontext():
            arguments = [values[tensor.name] for tensor in op.inputs]
            if op.type in _STRUCTURES:
                results = _STRUCTURES[op.type](op, arguments, rule)
            else:
                results = rule(op, *arguments)
        results = results if isinstance(results, list) else [results]
        for tensor, value in zip(op.outputs, results, strict=True):
            values[tensor.name] = value
            if tensor.dtype != tf.resource:
                for part in tf.nest.flatten(value):
                    part.set_shape(tensor.shape)
    return [values[tensor.name] for tensor in graph.outputs]


def _needed(graph: tf.Graph) -> list[tf.Operation]:
    names = {tensor.op.name for tensor in graph.outputs}
    pending = [tensor.op for tensor in graph.outputs]
    while pending:
        for tensor in pending.pop().inputs:
            if tensor.op.name not in names:
                names.add(tensor.op.name)
                pending.append(tensor.op)
    return [op for op in graph.get_operations() if op.name in names]


def _passed_on(op: tf.Operation, inputs: list[Any], rule: Rule) -> list[Any]:
    return inputs


def _call(op: tf.Operation, inputs: list[Any], rule: Rule) -> list[Any]:
    return _replay(called_graph(op, "f", op.inputs), inputs, rule)


def _branch(op: tf.Operation, inputs: list[Any], rule: Rule) -> list[Any]:
    def taken(name: str) -> Callable[[], list[Any]]:
        return lambda: _replay(called_graph(op, name, op.inputs[1:]), inputs[1:], rule)

    return tf.cond(inputs[0], taken("then_branch"), taken("else_branch"))


def _loop(op: tf.Operation, inputs: list[Any], rule: Rule) -> list[Any]:
    condition, body = (called_graph(op, name, op.outputs) for name in ("cond", "body"))
    # The other inputs are what the loop only reads.
    changing = [i for i, x in enumerate(body.outputs) if origin(x) is not body.inputs[i]]

    def merged(carry: Sequence[Any]) -> list[Any]:
        changed = dict(zip(changing, carry, strict=True))
        return [changed.get(i, value) for i, value in enumerate(inputs)]

    def advance(*carry: Any) -> list[Any]:
        outputs = _replay(body, merged(carry), rule)
        return [outputs[i] for i in changing]

    carry = [inputs[i] for i in changing]
    for _ in range(_rounds_to_unroll(inputs, body)):
        goes_on = _constant(_replay(condition, merged(carry), rule)[0])
        if goes_on is None:
            break
        if not goes_on:
            return merged(carry)
        carry = advance(*carry)

    shapes = [
        tf.nest.map_structure(lambda _, i=i: op.outputs[i].shape, inputs[i]) for i in changing
    ]
    last = tf.while_loop(
        lambda *carry: _replay(condition, merged(carry), rule)[0],
        lambda *carry: tf.nest.map_structure(
            getattr(rule, "carried", tf.identity), advance(*carry)
        ),
        carry,
        shapes,
    )
    return merged(last)


def _rounds_to_unroll(inputs: list[Any], body: tf.Graph) -> int:
    """How often to test the condition of a short loop while tracing, or 0 for a long one."""
    # TensorFlow passes its own counter first, and then `maximum_iterations` or -1.
    most = _constant(inputs[1]) if len(inputs) > 1 and tf.is_tensor(inputs[1]) else None
    if most is None or most.shape or most.dtype.kind != "i":
        return 0
    size = sum(op.type not in ("Const", "Identity", "Placeholder") for op in _needed(body))
    return int(most) + 1 if most * size <= _MOST_UNROLLED_OPERATIONS else 0


def _constant(x: tf.Tensor) -> Any:
    return np.asarray(tf.get_static_value(x)) if x.op.type == "Const" else None


def origin(tensor: tf.Tensor) -> tf.Tensor:
    return origin(tensor.op.inputs[0]) if tensor.op.type == "Identity" else tensor


_STRUCTURES = {
    **dict.fromkeys(PASSED_ON, _passed_on),
    **dict.fromkeys(CALLS, _call),
    **dict.fromkeys(BRANCHES, _branch),
    **dict.fromkeys(LOOPS, _loop),
}
