"""The WSR on many perturbed copies of each channel.

Draw b of user k's channel is `centre[:, k] + spread[k] * samples[:, k, b]`. All channels of a
batch share the samples, which leaves each one's distribution as it is and saves most of the
random numbers. Tensors are packed with the batch first, and the draws lie on the inner axis.
"""

import math
from collections.abc import Callable

import tensorflow as tf

from keras_dufp.ops import packed, rates
from keras_dufp.ops.loops import repeat
from keras_dufp.ops.tracing import stored

_MOST_DRAWS_PER_BLOCK = 100


def complex_normal(shape: tuple[int, int, int], seed: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Samples of CN(0, 1), packed from `shape` = (L, K, draws), the same with and without XLA."""
    uniform = tf.random.stateless_uniform([2, *shape], seed, dtype=tf.float32, alg="philox")
    radius, angle = tf.sqrt(-tf.math.log(1 - uniform[0])), 2 * math.pi * uniform[1]
    return tf.cast(tf.concat([radius * tf.cos(angle), radius * tf.sin(angle)], 0)[None], dtype)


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


def _all_draws(inputs: tuple[tf.Tensor, ...], unroll: bool = False) -> tf.Tensor:
    """`wsr_draws` with plain autodiff."""
    centre, spread, beamformer, weights, samples = inputs
    _, rows, users, num_draws = samples.shape
    adjoint = packed.transpose(packed.operator(beamformer))
    mean = packed.real_matmul(adjoint, centre)
    if not unroll:
        change = tf.matmul(tf.reshape(adjoint, [-1, rows]), tf.reshape(samples, [rows, -1]))
        response = mean + spread * tf.reshape(change, [-1, 2 * users, users, num_draws])
        return rates.weighted_sum_rate(packed.abs2(response), weights)

    # Taken beam by beam, everything fuses into one loop that keeps no responses in memory.
    adjoint, mean, spread, samples = map(stored, (adjoint, mean, spread, samples))
    squares = [
        tf.square(mean[:, j, None] + spread * packed.unrolled_product(adjoint[:, j, None], samples))
        for j in range(2 * users)
    ]
    received = [squares[j] + squares[users + j] for j in range(users)]
    return rates.weighted_sum_rate(tf.concat(received, packed.ROWS), weights)


@tf.function(jit_compile=True, autograph=False)
def _compiled_draws(*inputs: tf.Tensor) -> tf.Tensor:
    _, rows, users, _ = inputs[0].shape
    return stored(_all_draws(inputs, unroll=packed.prefers_batch_last(rows // 2, users)))


@tf.function(jit_compile=True, autograph=False)
def _gradients(
    inputs: tuple[tf.Tensor, ...], samples: tf.Tensor, upstream: tf.Tensor
) -> list[tf.Tensor]:
    read = tf.cast(upstream != 0, upstream.dtype)

    def one_draw(*inputs: tf.Tensor) -> tf.Tensor:
        positions = tf.range(samples.shape[-1], dtype=read.dtype)
        chosen = tf.cast(tf.reduce_max(read * positions, -1), tf.int32)
        picked = tf.gather(packed.swap_batch(samples), chosen)
        _, rows, users, _ = samples.shape
        centre, spread, beamformer, weights, picked = (
            packed.with_layout(x, packed.prefers_batch_last(rows // 2, users))
            for x in (*inputs, picked)
        )
        response = rates.responses(stored(centre + spread * picked), stored(beamformer))
        wsr = tf.reshape(rates.weighted_sum_rate(packed.abs2(response), weights), [-1])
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
            parts = through(lambda *inputs: _all_draws((*inputs, block)) * factor)
            return [tf.ensure_shape(a + b, a.shape) for a, b in zip(totals, parts, strict=True)]

        return repeat(num_blocks, add_block, [tf.zeros_like(x) for x in inputs])

    sparse = tf.reduce_max(tf.reduce_sum(read, -1)) <= 1
    return tf.cond(sparse, lambda: through(one_draw), every_draw)


def _blocks(x: tf.Tensor, count: int) -> tf.Tensor:
    """Split the last axis into `count` blocks on a new first axis, filling up with zeros."""
    padded = tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[0, -x.shape[-1] % count]])
    return tf.stack(tf.split(padded, count, -1))
