"""Lets a function of arrays take PyTorch's tensors, and give them back with their gradients."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec

import tensorflow as tf

from keras_dufp.arguments import triton_guard
from keras_dufp.arguments.torch_tensors import is_torch

_Arguments = ParamSpec("_Arguments")

triton_guard.install()


def bridged(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """If any argument holds a torch tensor, every array of the result becomes one.

    Arguments and results may be nested. `function` must take both NumPy arrays and TensorFlow's
    tensors, and be differentiable by the latter.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        if "torch" not in sys.modules or not any(map(is_torch, tf.nest.flatten((args, kwargs)))):
            return function(*args, **kwargs)
        from keras_dufp.arguments import torch_calls

        # Errors name the argument, so the positional ones get their names.
        signature.bind(*args, **kwargs)
        return torch_calls.call(
            function, dict(zip(signature.parameters, args, strict=False)), kwargs
        )

    return wrapped
