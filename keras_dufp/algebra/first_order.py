"""Gradients that refuse to be differentiated, since the result would be 0 or wrong."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.results import nested_as, present


def has_slope(x: tf.Tensor) -> bool:
    return x.dtype.is_floating or x.dtype.is_complex


def first_order(gradient: Callable[..., Any], *inputs: tf.Tensor) -> Callable[..., Any]:
    """For the gradient function of a `tf.custom_gradient` of `inputs`."""

    def guarded(*upstream: tf.Tensor | None) -> Any:
        given, found = [tf.convert_to_tensor(x) for x in present(upstream)], None

        def refuse(*seeds: tf.Tensor | None) -> list[tf.Tensor | None]:
            # TensorFlow also traces derivatives that nobody asks for, so only a run may fail.
            seeds = tuple(map(tf.convert_to_tensor, present(seeds)))
            zero = tf.numpy_function(_zero, seeds, tf.float32, False, "no_second_derivative")
            zero = tf.reshape(zero, [])
            return [
                tf.zeros_like(x) + tf.cast(zero, x.dtype) if has_slope(x) else None
                for x in (*given, *inputs)
            ]

        @tf.custom_gradient
        def run(*_: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
            nonlocal found
            found = gradient(*nested_as(upstream, map(tf.stop_gradient, given)))
            return present(found), refuse

        slopes = run(*given, *inputs)
        return nested_as(found, slopes)

    return guarded


def _zero(*seeds: np.ndarray) -> np.float32:
    if any(map(np.any, seeds)):
        raise NotImplementedError(
            "keras-dufp gives no second derivative of `beamform`, a baseline or a score over draws."
        )
    return np.float32(0)
