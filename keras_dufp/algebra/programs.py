"""Calls traced functions with little Python in between, and turns them into bytes and back.

The usual call binds and checks its arguments, which takes longer than solving a small channel.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import private

# It takes the tensors of a function's arguments in the order of `tf.nest.flatten`.
Program = Callable[[list[tf.Tensor]], Sequence[tf.Tensor]]


def can_run_directly(needs_gradients: bool, has_variables: bool) -> bool:
    """No tape sees a program run, no graph can hold one, and it runs where its variables are."""
    if not tf.executing_eagerly():
        return False
    if has_variables and private.eager_context().device_name:
        return False
    return not (needs_gradients and private.could_possibly_record())


def as_tensor(value: np.ndarray | np.generic) -> tf.Tensor:
    """An input of a program. Naming its device spares the operation that would place it."""
    private.eager_context().ensure_initialized()
    return private.EagerTensor(value, "/device:CPU:0")


def device_scope() -> Callable[[], contextlib.AbstractContextManager]:
    """For another thread to enter this one's `tf.device`."""
    name = private.eager_context().device_name
    return functools.partial(tf.device, name) if name else contextlib.nullcontext


def is_compiled(function: Any) -> bool:
    attributes = function.function_def.attr
    return "_XlaMustCompile" in attributes and attributes["_XlaMustCompile"].b


def program_of(function: Any) -> Program:
    """Of a concrete function."""
    count, captured = len(function.outputs), function.captured_inputs
    if is_compiled(function):
        return lambda inputs: private.execute(
            function.name.decode(), count, inputs + captured, None, private.eager_context()
        )
    return lambda inputs: private.eager_context().call_function(
        function.name, inputs + captured, count
    )


def serialised(function: Any) -> bytes:
    """A compiled function and those that it calls.

    TensorFlow numbers functions as it traces them, and XLA's stored programs go by those names.
    Here the names follow from the contents, so they are the same in every process.
    """
    called = function.graph.as_graph_def().library.function
    library = tf.compat.v1.GraphDef().library
    library.function.append(function.function_def)
    library.function.extend(sorted(called, key=lambda x: _number_in(x.signature.name)))
    _rename(library, "f")
    digest = hashlib.sha256(library.SerializeToString(deterministic=True)).hexdigest()
    _rename(library, f"dufp_{digest[:24]}")
    return library.SerializeToString(deterministic=True)


def restored(data: bytes, captured: list[tf.Tensor]) -> Program:
    name, count = _registered(data)
    return lambda inputs: private.execute(
        name, count, inputs + captured, None, private.eager_context()
    )


@functools.cache
def _registered(data: bytes) -> tuple[str, int]:
    functions = type(tf.compat.v1.GraphDef().library).FromString(data).function
    for each in functions:
        private.eager_context().add_function_def(each)
    return functions[0].signature.name, len(functions[0].signature.output_arg)


def _number_in(name: str) -> int:
    return int(re.findall(r"\d+", f"0_{name}")[-1])


def _rename(library: Any, stem: str) -> None:
    names = {x.signature.name: f"{stem}_{index}" for index, x in enumerate(library.function)}
    for function in library.function:
        function.signature.name = names[function.signature.name]
        for index, argument in enumerate(function.signature.input_arg):
            if "___redundant_placeholder" in argument.name:
                argument.name = f"unused_{index}"
        for node in function.node_def:
            node.op = names.get(node.op, node.op)
            node.attr.pop("_gradient_op_type", None)
            for reference in _references(node):
                reference.name = names.get(reference.name, reference.name)


def _references(node: Any) -> Iterator[Any]:
    for value in node.attr.values():
        yield from [value.func] if value.HasField("func") else value.list.func
