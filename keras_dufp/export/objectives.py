"""A user's objective on its own, so that a converter can refuse it before it sees the solver."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from keras_dufp.algebra.replay import Program
from keras_dufp.export.endpoints import Parts, traced


def with_slopes(program: Program, shapes: Sequence[tf.TensorShape]) -> Any:
    """A function to its value and its slopes. The last of the `shapes` is that of its numbers."""
    *rows, numbers = shapes
    specs = [tf.TensorSpec([None, *x[1:]], name=f"input_{i}") for i, x in enumerate(rows)]

    def run(parts: Parts) -> Parts:
        *inputs, values = parts.values()
        value = program(inputs, values)
        slopes = tf.gradients(value, inputs)
        return {f"output_{i}": x for i, x in enumerate([value, *slopes]) if x is not None}

    return traced(run, [*specs, tf.TensorSpec(numbers, name="numbers")])
