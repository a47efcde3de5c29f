"""Runs a TensorFlow function as one node of PyTorch's graph. Only `torch_bridge` imports this.

Values cross as copies. Those cost little beside a solve, and shared memory would let a later
change in place spoil the gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import torch

from keras_dufp.arguments.torch_tensors import is_torch, to_numpy


def call(function: Callable[..., Any], positional: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """`function(*positional.values(), **keywords)`, with torch tensors in and out."""
    if torch.compiler.is_compiling():
        # `torch.compile` would trace TensorFlow's own Python.
        return torch.compiler.disable(_call)(function, positional, keywords)
    return _call(function, positional, keywords)


def _call(
    function: Callable[..., Any], positional: dict[str, Any], keywords: dict[str, Any]
) -> Any:
    given = positional | keywords
    leaves = [(name, x) for name, value in given.items() for x in tf.nest.flatten(value)]
    in_tensorflow = not tf.executing_eagerly() or any(tf.is_tensor(x) for _, x in leaves)
    tensors = [x for _, x in leaves if is_torch(x)]
    # What needs no gradient goes as NumPy, whose structure the solvers can read and use.
    values = {id(x): _read(name, x, in_tensorflow) for name, x in leaves if is_torch(x)}
    sources = {id(x): x for x in tensors if _needs_gradient(x)}
    values |= {key: tf.constant(values[key]) for key in sources}

    def run() -> Any:
        plain = {name: _replaced(value, values) for name, value in given.items()}
        return function(*(plain[x] for x in positional), **{x: plain[x] for x in keywords})

    if in_tensorflow:
        return run()
    if sources:
        watched = [values[key] for key in sources]
        result = _differentiable(run, watched, list(sources.values()))
    else:
        result = tf.nest.map_structure(lambda x: _to_torch(x) if _is_array(x) else x, run())
    # As in PyTorch, a number on the CPU may come with tensors that are elsewhere.
    device = next((x.device for x in tensors if not x.is_cpu), "cpu")
    return tf.nest.map_structure(lambda x: x.to(device) if is_torch(x) else x, result)


def _needs_gradient(tensor: torch.Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def _read(name: str, tensor: torch.Tensor, in_tensorflow: bool) -> Any:
    values = to_numpy(name, tensor)
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise ValueError(f"`{name}` has a tangent, but only backward gradients pass the solver.")
    if in_tensorflow and _needs_gradient(tensor):
        raise ValueError(
            f"`{name}` needs a gradient from PyTorch, which it cannot have beside TensorFlow's "
            "tensors or inside `tf.function`. Detach it, or give the others as torch tensors."
        )
    return values.copy()


def _replaced(argument: Any, values: dict[int, Any]) -> Any:
    if not any(map(is_torch, tf.nest.flatten(argument))):
        return argument
    return tf.nest.map_structure(lambda x: values[id(x)] if is_torch(x) else x, argument)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | tf.Tensor)


def _to_torch(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def _differentiable(
    run: Callable[[], Any], watched: list[tf.Tensor], sources: list[torch.Tensor]
) -> Any:
    """The result of `run`, whose gradient by `watched` PyTorch will hand to `sources`."""

    def record() -> tuple[tf.GradientTape, Any, list[tf.Tensor]]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(watched)
            result = run()
        arrays = filter(_is_array, tf.nest.flatten(result))
        return tape, result, [tf.convert_to_tensor(x) for x in arrays]

    first_tape, result, first = record()
    leaves, unused = tf.nest.flatten(result), [(first_tape, result, first)]

    def gradient(upstream: Sequence[torch.Tensor | None]) -> list[torch.Tensor]:
        # A persistent tape would slow every call, so a second backward pass records again.
        tape, _, outputs = unused.pop() if unused else record()
        if outputs is not first and not all(map(_agree, outputs, first)):
            raise RuntimeError("An argument or a model has changed since the forward pass.")
        # An unused result is left out, since 0 times its infinite slope would be NaN.
        used = [(y, up) for y, up in zip(outputs, upstream, strict=True) if up is not None]
        seeds = [tf.constant(to_numpy("gradient", up)) for _, up in used]
        # The two libraries have the same convention for complex gradients.
        found = tape.gradient([y for y, _ in used], watched, seeds, unconnected_gradients="zero")
        return [_to_torch(tf.convert_to_tensor(x)) for x in found]

    tracked = iter(_Node.apply(first, gradient, *(x.cpu() for x in sources)))
    return tf.nest.pack_sequence_as(result, [next(tracked) if _is_array(x) else x for x in leaves])


def _agree(again: tf.Tensor, first: tf.Tensor) -> bool:
    return np.allclose(again, first, rtol=1e-4, atol=0, equal_nan=True)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, outputs: list[tf.Tensor], gradient: Callable, *_: torch.Tensor) -> tuple:
        ctx.gradient = gradient
        ctx.set_materialize_grads(False)
        return tuple(map(_to_torch, outputs))

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor | None) -> tuple:
        # `once_differentiable` would often take the gradient for a constant, and say nothing.
        if torch.is_grad_enabled():
            raise RuntimeError(
                "keras-dufp gives PyTorch no second derivatives. Leave out `create_graph=True`."
            )
        return None, None, *ctx.gradient(upstream)
