"""The small graph network that steers an iteration. All users share it, so it fits any K."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix, eye
from keras_dufp.algebra.entrywise import affine, banded_product, maximum, stack, tanh, unstack

_NUM_FEATURES = 16
_NUM_CONTROLS = 6


class Network(NamedTuple):
    """The kernels of one layer, `[outputs, inputs]`. The last input of each is a constant 1."""

    encode: tf.Tensor
    combine: tf.Tensor
    control: tf.Tensor

    def layer(self, index: tf.Tensor) -> "Network":
        """From kernels with the layers on their first axis."""
        return Network(*(tf.gather(kernels, index) for kernels in self))


def kernel_shapes(units: int) -> Network:
    return Network(
        encode=(units, 2 * _NUM_FEATURES + units + 1),
        combine=(units, 2 * units + 1),
        control=(_NUM_CONTROLS, units + 1),
    )


def think(
    network: Network, rows: Sequence[Matrix], edges: Sequence[Matrix], share: Matrix, memory: Matrix
) -> tuple[list[Matrix], Matrix]:
    """One round of messages between users: controls from -1 to 1, and the next memory.

    `rows` are the features, `[1, K]` each, and `edges` are none or three `[K, K]` matrices of
    weights from sender to receiver. Means are weighted by `share`, so idle users drop out.
    """
    features = stack([row.small for row in rows])
    inputs = [features, features - features.row_inner(share), memory]
    hidden = maximum(affine(network.encode, inputs), 0)
    if edges:
        # A quarter of the units is sent along each kind of edge. The last kind takes away the mean.
        messages = banded_product(hidden, [*edges, eye(share.columns, share.dtype) - share.T])
    else:
        messages = hidden - hidden.row_inner(share)
    memory = maximum(affine(network.combine, [hidden, messages]), 0)
    return unstack(tanh(affine(network.control, [memory]))), memory
