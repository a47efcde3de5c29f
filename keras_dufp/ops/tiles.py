"""A third packed layout, `[tiles, 2 * rows, columns, 80]`, for long chains of small products.

XLA reads both operands of a product again for each entry of the result. With the whole batch last
they come from a distant cache; a tile stays in a near one.
"""

import tensorflow as tf

from keras_dufp.ops.tracing import under_xla

# LLVM unrolls a shorter loop, and then fails to vectorise it.
LANES = 80
_LONGEST_SIDE = 8


def suits(count: int | None, rows: int, columns: int) -> bool:
    """Whether to tile `count` complex matrices; None is a count that is not known yet."""
    return under_xla() and count != 1 and max(rows, columns) <= _LONGEST_SIDE


def is_tiled(x: tf.Tensor) -> bool:
    return x.shape[-1] == LANES


def tile(x: tf.Tensor, fill: int = 0) -> tf.Tensor:
    """Tile either other layout, and fill up the last tile."""
    axis = 0 if x.shape[-1] == 1 else 3
    missing = -(x.shape[axis] or tf.shape(x)[axis]) % LANES
    if tf.is_tensor(missing) or missing:
        paddings = [[0, missing if each == axis else 0] for each in range(4)]
        x = tf.pad(x, paddings, constant_values=fill)
    if axis == 0:
        return tf.transpose(tf.reshape(x, [-1, LANES, *x.shape[1:3]]), [0, 2, 3, 1])
    return tf.transpose(tf.reshape(x, [*x.shape[1:3], -1, LANES]), [2, 0, 1, 3])


def untile(x: tf.Tensor, count: tf.Tensor | int, batch_last: bool = False) -> tf.Tensor:
    """The first `count` matrices of a tiled batch."""
    if batch_last:
        return tf.reshape(tf.transpose(x, [1, 2, 0, 3]), [1, *x.shape[1:3], -1])[..., :count]
    return tf.reshape(tf.transpose(x, [0, 3, 1, 2]), [-1, *x.shape[1:3], 1])[:count]
