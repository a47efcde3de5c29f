"""Draws channel errors from a TensorFlow Probability distribution."""

from typing import Any

import tensorflow as tf

from keras_dufp.arguments import checks


def import_tfp() -> Any:
    # It takes seconds to import, and most programs never need it.
    import tensorflow_probability

    return tensorflow_probability


def sample(distribution: Any, shape: tuple[int, int, int], seed: tf.Tensor) -> tf.Tensor:
    """Complex samples `[draws, L, K]`, for `shape` = (L, K, draws).

    A distribution of rank 3 gives `[L, K, 2]`, with the real and the imaginary part last. Any
    other is broadcast to `[L, K]`, and if it is real, is drawn once for each part.
    """
    antennas, users, num_draws = shape
    own = (distribution.batch_shape + distribution.event_shape).as_list()
    joint = len(own) == 3
    target = [antennas, users, 2] if joint else [antennas, users]
    checks.check_broadcast("error_model", own, target, "[L, K, 2]" if joint else "[L, K]")
    batch = target[: len(target) - distribution.event_shape.rank]
    spread_out = import_tfp().distributions.BatchBroadcast(distribution, to_shape=batch)
    if joint:
        parts = tf.unstack(spread_out.sample(num_draws, seed=seed), 2, -1)
    elif tf.as_dtype(distribution.dtype).is_complex:
        errors = spread_out.sample(num_draws, seed=seed)
        parts = [tf.math.real(errors), tf.math.imag(errors)]
    else:
        parts = tf.unstack(spread_out.sample([2, num_draws], seed=seed), 2)
    parts = [tf.broadcast_to(part, [num_draws, antennas, users]) for part in parts]
    return tf.complex(*(tf.cast(part, tf.float64) for part in parts))
