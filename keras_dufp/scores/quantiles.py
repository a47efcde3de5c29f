"""Exact order statistics of any number of draws, in memory that does not grow with it."""

from collections.abc import Callable, Sequence

import tensorflow as tf

from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.order import order_statistic

# So many draws of each row may be kept at once.
MOST_KEPT = 2**18
_BASE = 2**16
_IN_TURN = {"fn_output_signature": tf.float32, "parallel_iterations": 1}

# From its number, a block of draws, `[rows, draws]`. The same number gives the same draws.
Block = Callable[[tf.Tensor], tf.Tensor]


def order_statistics(
    block: Block, num_blocks: int, rows: int, num_draws: int, ranks: Sequence[int]
) -> list[tf.Tensor]:
    """For each rank, counted from 1, that smallest of each row's first `num_draws`, `[rows]`."""
    if num_draws > MOST_KEPT:
        return _streamed(block, num_blocks, rows, num_draws, ranks)
    if num_blocks == 1:
        draws = block(tf.constant(0))
    else:
        blocks = tf.map_fn(block, tf.range(num_blocks), **_IN_TURN)
        draws = tf.reshape(tf.transpose(blocks, [1, 0, 2]), [-1, num_blocks * blocks.shape[-1]])
    return [order_statistic(draws[:, :num_draws], rank) for rank in ranks]


def _streamed(
    block: Block, num_blocks: int, rows: int, num_draws: int, ranks: Sequence[int]
) -> list[tf.Tensor]:
    """Radix selection: each of two passes over the draws finds one digit of the answer's bits."""
    count = len(ranks) * rows
    left = tf.repeat(tf.constant(ranks), rows)
    key = tf.zeros(count, tf.int64)
    for unit in (_BASE, 1):

        def tally(
            index: tf.Tensor, tables: list[tf.Tensor], key: tf.Tensor = key, unit: int = unit
        ) -> list[tf.Tensor]:
            """How many draws have each digit, and the last block that has one."""
            keys = tf.tile(_keys(block(index)), [len(ranks), 1])
            digits, size = (keys - key[:, None]) // unit, keys.shape[-1]
            counts = (digits >= 0) & (digits < _BASE) & (index * size + tf.range(size) < num_draws)
            places = tf.cast(tf.clip_by_value(digits, 0, _BASE - 1), tf.int32)
            places = tf.reshape(places + _BASE * tf.range(count)[:, None], [-1, 1])
            ones = tf.reshape(tf.cast(counts, tf.int32), [-1])
            return [
                tf.tensor_scatter_nd_add(tables[0], places, ones),
                tf.tensor_scatter_nd_max(tables[1], places, ones * index),
            ]

        tables = repeat(num_blocks, tally, [tf.zeros(count * _BASE, tf.int32)] * 2)
        counts, seen_in = (tf.reshape(x, [count, _BASE]) for x in tables)
        is_under = tf.cast(tf.cumsum(counts, 1) < left[:, None], tf.int32)
        digit = tf.reduce_sum(is_under, 1)
        left -= tf.reduce_sum(counts * is_under, 1)
        key += tf.cast(digit, tf.int64) * unit

    # Each answer is drawn once more, so that a gradient needs only that block.
    def answer(entry: tf.Tensor) -> tf.Tensor:
        draws = tf.gather(block(tf.gather(numbers, entry)), entry % rows)
        return tf.gather(draws, tf.argmin(abs(_keys(draws) - tf.gather(key, entry))))

    numbers = tf.gather(seen_in, digit, batch_dims=1)
    found = tf.map_fn(answer, tf.range(count), **_IN_TURN)
    return tf.unstack(tf.reshape(found, [len(ranks), rows]))


def _keys(values: tf.Tensor) -> tf.Tensor:
    """Integers from 0 to 2^32, in the order of these float32 numbers."""
    bits = tf.cast(tf.bitcast(tf.stop_gradient(values), tf.int32), tf.int64)
    return tf.where(bits < 0, -1 - bits, bits + 2**31)
