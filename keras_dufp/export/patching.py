"""Puts a function around a layer's method while an export traces it."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras


@contextmanager
def wrapped(layer: keras.Layer, name: str, around: Callable) -> Iterator[None]:
    """`around` gets the method, and then its arguments."""
    method, own = getattr(layer, name), vars(layer).get(name)

    @functools.wraps(method)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return around(method, *args, **kwargs)

    # Keras would track an attribute that is set in the usual way.
    vars(layer)[name] = replacement
    try:
        yield
    finally:
        del vars(layer)[name]
        if own is not None:
            vars(layer)[name] = own
