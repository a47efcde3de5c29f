"""The WSR on many perturbed copies of each channel.

Draw b of user k's channel is `centre[:, k] + spread[k] * samples[:, k, b]`. All channels of a
batch share the samples, which leaves each one's distribution as it is and saves most of the
random numbers. Tensors are packed with the batch first, and the draws lie on the inner axis.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import tensorflow as tf

from keras_dufp.ops import folds, packed, rates
from keras_dufp.ops.loops import repeat
from keras_dufp.ops.polynomials import cos_of_turns, log2_1p
from keras_dufp.ops.tracing import stored, stored_in_order

_MOST_DRAWS_PER_BLOCK = 100


def uniform(shape: list[int], seed: tf.Tensor) -> tf.Tensor:
    """Float32 samples from 0 to 1. TensorFlow's own are made of other bits under XLA."""
    bits = tf.random.stateless_uniform(shape, seed, None, None, tf.int32, alg="philox")
    return tf.cast(tf.bitwise.bitwise_and(stored_in_order(bits), 2**23 - 1), tf.float32) / 2**23


def complex_normal(shape: tuple[int, int, int], seed: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Samples of CN(0, 1), packed from `shape` = (L, K, draws)."""
    level, turns = tf.unstack(uniform([2, *shape], seed))
    radius = stored(tf.sqrt(-tf.math.log(1 - level)))
    # A sine is a cosine that is a quarter of a turn late.
    parts = radius * cos_of_turns(turns - tf.constant([0, 0.25], shape=[2, 1, 1, 1]))
    return tf.cast(tf.reshape(parts, [1, -1, *shape[1:]]), dtype)


@tf.custom_gradient
def wsr_draws(
    centre: tf.Tensor,
    spread: tf.Tensor,
    beamformer: tf.Tensor,
    weights: tf.Tensor,
    samples: tf.Tensor,
) -> tuple[tf.Tensor, Callable]:
    """The WSR of each draw, `[batch, draws]`.

    The gradient is exact for any loss. A quantile reads one draw of each channel; the backward
    pass sees that, and then differentiates those draws alone.
    """
    inputs = centre, spread, beamformer, weights

    def gradient(upstream: tf.Tensor) -> list[tf.Tensor | None]:
        return [*_gradients(inputs, samples, tf.convert_to_tensor(upstream)), None]

    return _compiled_draws(*map(tf.stop_gradient, (*inputs, samples))), gradient


def _sinr(
    centre: tf.Tensor, spread: tf.Tensor, beamformer: tf.Tensor, samples: tf.Tensor
) -> tf.Tensor:
    _, rows, users, num_draws = samples.shape
    adjoint = packed.adjoint_operator(beamformer)
    change = tf.matmul(tf.reshape(adjoint, [-1, rows]), tf.reshape(samples, [rows, -1]))
    change = tf.reshape(change, [-1, 2 * users, users, num_draws])
    return rates.sinr(packed.abs2(packed.real_matmul(adjoint, centre) + spread * change))


def _unrolled_sinr(
    centre: tf.Tensor, spread: tf.Tensor, beamformer: tf.Tensor, samples: tf.Tensor
) -> tf.Tensor:
    """`_sinr` as one loop over the draws, which keeps no responses in memory."""
    _, rows, users, _ = samples.shape
    adjoint = packed.adjoint_operator(beamformer)
    # Each user lists the beams from its own on, so that no mask need tell them apart.
    user = np.arange(users)
    order = np.concatenate([(user[:, None] + user) % users + part for part in (0, users)])
    means = packed.reshaped(packed.real_matmul(adjoint, centre), 2 * users * users)
    means = stored_in_order(tf.gather(means, order * users + user, axis=1))
    slopes = stored_in_order(tf.gather(adjoint[..., 0], order, axis=1) * spread)
    draws = tf.unstack(stored(samples), axis=1)

    squares = [
        tf.square(reduce(tf.add, map(tf.multiply, tf.split(slope, rows, -1), draws), mean))
        for mean, slope in zip(tf.unstack(means, axis=1), tf.unstack(slopes, axis=1), strict=True)
    ]
    signal = squares.pop(users) + squares.pop(0)
    return (signal / sum(squares, 1))[:, None]


@tf.function(jit_compile=True, autograph=False)
def _compiled_draws(
    centre: tf.Tensor,
    spread: tf.Tensor,
    beamformer: tf.Tensor,
    weights: tf.Tensor,
    samples: tf.Tensor,
) -> tf.Tensor:
    _, rows, users, _ = centre.shape
    measure = _unrolled_sinr if packed.prefers_batch_last(rows // 2, users) else _sinr
    user_rates = log2_1p(stored(measure(centre, spread, beamformer, samples)))
    return stored(packed.fused_sum(user_rates, weights, packed.COLUMNS)[:, 0, 0])


@tf.function(jit_compile=True, autograph=False)
def _gradients(
    inputs: tuple[tf.Tensor, ...], samples: tf.Tensor, upstream: tf.Tensor
) -> list[tf.Tensor]:
    def read(x: tf.Tensor) -> tf.Tensor:
        return tf.cast(x != 0, x.dtype)

    def one_draw(*inputs: tf.Tensor) -> tf.Tensor:
        positions = tf.range(samples.shape[-1], dtype=upstream.dtype)
        chosen = folds.greatest(lambda x, at: read(x) * at, upstream, positions)
        picked = tf.gather(packed.swap_batch(samples), tf.cast(chosen[:, 0], tf.int32))
        _, rows, users, _ = samples.shape
        centre, spread, beamformer, weights, picked = (
            packed.with_layout(x, packed.prefers_batch_last(rows // 2, users))
            for x in (*inputs, picked)
        )
        wsr = rates.wsr(stored(centre + spread * picked), stored(beamformer), weights)
        return wsr * tf.reduce_sum(upstream, -1)

    def through(objective: Callable[..., tf.Tensor]) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            value = objective(*inputs)
        return tape.gradient(value, list(inputs))

    # XLA reserves memory for the branch not taken too, so this one goes block by block.
    def every_draw() -> list[tf.Tensor]:
        num_blocks = math.ceil(samples.shape[-1] / _MOST_DRAWS_PER_BLOCK)
        sample_blocks, upstream_blocks = _blocks(samples, num_blocks), _blocks(upstream, num_blocks)

        def add_block(index: tf.Tensor, totals: list[tf.Tensor]) -> list[tf.Tensor]:
            block, factor = tf.gather(sample_blocks, index), tf.gather(upstream_blocks, index)

            def scaled_wsr(*inputs: tf.Tensor) -> tf.Tensor:
                centre, spread, beamformer, weights = inputs
                sinr = _sinr(centre, spread, beamformer, block)
                return rates.weighted_sum_rate(sinr, weights) * factor

            parts = through(scaled_wsr)
            return [tf.ensure_shape(a + b, a.shape) for a, b in zip(totals, parts, strict=True)]

        return repeat(num_blocks, add_block, [tf.zeros_like(x) for x in inputs])

    sparse = tf.reduce_max(folds.total(read, upstream)) <= 1
    return tf.cond(sparse, lambda: through(one_draw), every_draw)


def _blocks(x: tf.Tensor, count: int) -> tf.Tensor:
    """Split the last axis into `count` blocks on a new first axis, filling up with zeros."""
    padded = tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[0, -x.shape[-1] % count]])
    return tf.stack(tf.split(padded, count, -1))
