"""The small graph network that steers an iteration. All users share it, so it fits any K."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, eye
from keras_dufp.algebra.entrywise import (
    affine,
    banded_product,
    clip,
    maximum,
    stack,
    tanh,
    unstack,
    zeros_like,
)

_NUM_FEATURES = 16
_NUM_CONTROLS = 6


class Scaling(NamedTuple):
    """It brings a quantity to about -1 to 1: `clip(x, low, high) / unit + offset`."""

    low: float = -math.inf
    high: float = math.inf
    unit: float = 1
    offset: float = 0

    def __call__(self, x: Matrix) -> Matrix:
        x = x if self.high == math.inf else clip(x, self.low, self.high)
        x = x if self.unit == 1 else x / self.unit
        return x + self.offset if self.offset else x


class Network(NamedTuple):
    """Kernels `[layers, outputs, inputs]`. The last input of each is a constant 1."""

    encode: tf.Tensor
    combine: tf.Tensor
    control: tf.Tensor

    @property
    def layers(self) -> int:
        return self.encode.shape[0]

    def last(self, count: int) -> "Network":
        return self if count == self.layers else Network(*(x[-count:] for x in self))

    def empty_memory(self, row: Matrix) -> Matrix:
        """`[units, K]`, for a row of K."""
        return zeros_like(row) + constant(np.zeros((self.encode.shape[1], 1)), row.dtype)

    def controls(
        self,
        layer: tf.Tensor,
        rows: Sequence[Matrix],
        edges: Sequence[Matrix],
        share: Matrix,
        memory: Matrix,
    ) -> tuple[list[Matrix], Matrix]:
        """One round of message passing between users: controls from -1 to 1, and the next memory.

        `rows` are the features, `[1, K]` each, and `edges` are none or three `[K, K]` matrices of
        weights from sender to receiver. Means are weighted by `share`, so idle users drop out.
        """
        encode, combine, control = (tf.gather(kernels, layer) for kernels in self)
        features = stack([row.small for row in rows])
        hidden = maximum(_with_deviations(encode, features, share, [memory]), 0)
        if edges:
            # A quarter of the units goes along each kind of edge. The last takes away the mean.
            messages = banded_product(hidden, [*edges, eye(share.columns, share.dtype) - share.T])
            memory = maximum(affine(combine, [hidden, messages]), 0)
        else:
            memory = maximum(_with_deviations(combine, hidden, share, []), 0)
        return unstack(tanh(affine(control, [memory]))), memory


def _with_deviations(kernel: tf.Tensor, x: Matrix, share: Matrix, rest: list[Matrix]) -> Matrix:
    """`kernel @ [x, x - mean, *rest, 1]`. The mean is multiplied only once for all users."""
    own, deviation, others, bias = tf.split(kernel, [x.rows, x.rows, -1, 1], 1)
    each = affine(tf.concat([own + deviation, others, tf.zeros_like(bias)], 1), [x, *rest])
    return each + affine(tf.concat([-deviation, bias], 1), [x.row_inner(share)])


def scaled(scalings: Mapping[str, Scaling], **quantities: Matrix) -> list[Matrix]:
    """The features, in the order of `scalings`."""
    return [scaling(quantities[name]) for name, scaling in scalings.items()]


def kernel_shapes(units: int) -> dict[str, tuple[int, int]]:
    return {
        "encode": (units, 2 * _NUM_FEATURES + units + 1),
        "combine": (units, 2 * units + 1),
        "control": (_NUM_CONTROLS, units + 1),
    }
