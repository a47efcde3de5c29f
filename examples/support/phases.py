"""Finds phases for each channel by gradient ascent."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf


def phasors(phases: Any) -> tf.Tensor:
    phases = tf.cast(phases, tf.float32)
    return tf.complex(tf.cos(phases), tf.sin(phases))


def ascent(rate: Callable, steps: int, step_size: float) -> Callable:
    """A function from first phases `[n, ...]` and a power to phases of a higher `rate`, `[n]`.

    Adam scales each phase's step by that phase's own gradients, so no channel disturbs another.
    """

    @tf.function(jit_compile=True, autograph=False)
    def descent_direction(phases: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(phases)
            loss = -rate(phases, power)
        return tape.gradient(loss, phases)

    def improve(first: np.ndarray, power: float) -> np.ndarray:
        phases = tf.Variable(first, dtype=tf.float32)
        adam = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(step_size, steps))
        apply = tf.function(adam.apply, autograph=False)
        for _ in range(steps):
            apply([descent_direction(phases.value(), tf.constant(power, tf.float32))], [phases])
        return phases.numpy()

    return improve
