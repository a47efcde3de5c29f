"""A kernel's results: one tensor or a nest of them, in which None stands for an absent one."""

from collections.abc import Iterable
from typing import Any

import tensorflow as tf


def present(results: Any) -> list[Any]:
    """In the order of `tf.nest.flatten`."""
    return [x for x in tf.nest.flatten(results) if x is not None]


def nested_as(results: Any, values: Iterable[Any]) -> Any:
    """Undoes `present`."""
    rest = iter(values)
    if not tf.nest.is_nested(results):
        return next(rest)
    leaves = [None if x is None else next(rest) for x in tf.nest.flatten(results)]
    return tf.nest.pack_sequence_as(results, leaves)


def specs_of(results: Any) -> Any:
    return nested_as(results, (tf.TensorSpec(x.shape, x.dtype) for x in present(results)))
