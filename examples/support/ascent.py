"""Finds phases for each channel by gradient ascent."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

_FIRST_STEP = 0.2  # In radians


def ascent(rate: Callable[..., tf.Tensor], steps: int) -> Callable[..., np.ndarray]:
    """A function of first phases and further arguments, which maximises `rate(phases, ...)`.

    Each channel has its own phases, and Adam scales each phase's steps, so one channel's large
    gradient harms no other.
    """

    @tf.function(jit_compile=True, autograph=False)
    def slopes(phases: tf.Tensor, *arguments: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(phases)
            total = tf.reduce_sum(rate(phases, *arguments))
        return tape.gradient(total, phases)

    def ascend(start: np.ndarray, *arguments: Any) -> np.ndarray:
        phases = keras.Variable(start, dtype="float32")
        optimizer = keras.optimizers.Adam(
            keras.optimizers.schedules.CosineDecay(_FIRST_STEP, steps)
        )
        tensors = [tf.constant(x) for x in arguments]
        for _ in range(steps):
            optimizer.apply([-slopes(tf.convert_to_tensor(phases), *tensors)], [phases])
        return phases.numpy()

    return ascend
