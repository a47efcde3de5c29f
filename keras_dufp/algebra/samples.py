"""A function of matrices, on each of many samples."""

import math
from collections.abc import Callable, Sequence

import tensorflow as tf

from keras_dufp.algebra import folds
from keras_dufp.algebra.first_order import first_order
from keras_dufp.algebra.layout import Layout, suiting
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.matrix import Matrix
from keras_dufp.algebra.tracing import exporting, stored

_MOST_SAMPLES_PER_BLOCK = 100

Function = Callable[..., Matrix]


def over_samples(
    function: Function, samples: Matrix, inputs: Sequence[Matrix], columns: int = 1
) -> tf.Tensor:
    """The row `function(sample, *inputs)` for each sample, `[batch * columns, samples]`.

    The gradient is exact for any loss. A quantile reads one sample for each of the batch; the
    backward pass sees that, and then differentiates those alone.
    """
    kinds = tuple(x.is_complex for x in inputs)

    @tf.custom_gradient
    def run(samples: tf.Tensor, *data: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        fixed, drawn = tuple(map(tf.stop_gradient, data)), tf.stop_gradient(samples)

        def gradient(upstream: tf.Tensor) -> list[tf.Tensor | None]:
            return [None, *_gradients(function, kinds, fixed, drawn, upstream, columns)]

        return _values(function, kinds, fixed, drawn), first_order(gradient, *data)

    return run(samples.data, *(x.laid_out(Layout.FIRST).data for x in inputs))


def _on_all(function: Function, kinds: tuple, data: Sequence, samples: tf.Tensor) -> tf.Tensor:
    inputs = (Matrix(x, Layout.FIRST, kind, True) for x, kind in zip(data, kinds, strict=True))
    rows = function(Matrix(samples, Layout.SAMPLED, True), *inputs).data
    return tf.reshape(rows, [-1, samples.shape[-1]])


@tf.function(jit_compile=True, autograph=False)
def _values(function: Function, kinds: tuple, data: tuple, samples: tf.Tensor) -> tf.Tensor:
    with exporting():
        return stored(_on_all(function, kinds, data, samples))


@tf.function(jit_compile=True, autograph=False)
def _gradients(
    function: Function,
    kinds: tuple,
    inputs: tuple,
    samples: tf.Tensor,
    upstream: tf.Tensor,
    columns: int,
) -> list[tf.Tensor]:
    def read(x: tf.Tensor) -> tf.Tensor:
        return tf.cast(x != 0, x.dtype)

    def one_sample(*inputs: tf.Tensor) -> tf.Tensor:
        positions = tf.range(samples.shape[-1], dtype=upstream.dtype)
        chosen = folds.total(lambda x, at: read(x) * at, upstream, positions)
        picked = tf.gather(tf.transpose(samples, [3, 1, 2, 0]), tf.cast(chosen[:, 0], tf.int32))
        layout = suiting(None, samples.shape[1] // 2, samples.shape[2])
        pairs = zip((picked, *inputs), (True, *kinds), strict=True)
        value = function(*(Matrix(x, Layout.FIRST, kind).laid_out(layout) for x, kind in pairs))
        return tf.reshape(value.data, [-1]) * tf.reduce_sum(upstream, -1)

    def through(objective: Callable[..., tf.Tensor]) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            value = objective(*inputs)
        return tape.gradient(value, list(inputs), unconnected_gradients="zero")

    # XLA reserves memory for the branch not taken too, so this one goes block by block.
    def every_sample() -> list[tf.Tensor]:
        num_blocks = math.ceil(samples.shape[-1] / _MOST_SAMPLES_PER_BLOCK)
        sample_blocks, upstream_blocks = _blocks(samples, num_blocks), _blocks(upstream, num_blocks)

        def add_block(index: tf.Tensor, totals: list[tf.Tensor]) -> list[tf.Tensor]:
            block, factor = tf.gather(sample_blocks, index), tf.gather(upstream_blocks, index)
            parts = through(lambda *inputs: _on_all(function, kinds, inputs, block) * factor)
            return [a + b for a, b in zip(totals, parts, strict=True)]

        return repeat(num_blocks, add_block, [tf.zeros_like(x) for x in inputs])

    if columns > 1:
        return every_sample()
    sparse = tf.reduce_max(folds.total(read, upstream)) <= 1
    return tf.cond(sparse, lambda: through(one_sample), every_sample)


def _blocks(x: tf.Tensor, count: int) -> tf.Tensor:
    """Split the last axis into `count` blocks on a new first axis, filling up with zeros."""
    padded = tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[0, -x.shape[-1] % count]])
    return tf.stack(tf.split(padded, count, -1))
