"""Runs a computation on any number of channels, in chunks of a fixed size.

XLA compiles once for each shape, so fixed chunks keep a new batch size from compiling again.
They also bound memory, stay in cache, and run side by side on several cores.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.layout import chunk_size
from keras_dufp.algebra.programs import can_run_directly
from keras_dufp.algebra.tracing import under_xla
from keras_dufp.batching.direct import Direct
from keras_dufp.batching.graphs import traced
from keras_dufp.batching.padding import with_idle_users
from keras_dufp.batching.plans import Problem, plan_of
from keras_dufp.downlink.parameters import simplified

__all__ = ["Batched", "Problem"]


class Batched:
    """Maps `kernel(chunk, **options)` over the leading axes of a checked problem.

    A chunk holds each array of the problem at its full shape, with one batch axis, and its
    own number as `index`. Options that are NumPy scalars or tensors cause no new
    trace; others must be hashable.
    """

    def __init__(
        self,
        kernel: Callable[..., tf.Tensor],
        shared: Callable[[], dict[str, Any]] = dict,
        *,
        name: str | None = None,
        pads: bool = False,
    ) -> None:
        """
        Args:
            kernel: See above.
            shared: Gives more options. A graph reads them once, or its chunks would run in turn.
            name: For a kernel and shared options that never change: the same in every process.
            pads: Whether the kernel gives beamformers that idle users leave as they are.
        """
        self._pads, self._has_variables = pads, shared is not dict and name is None
        self._direct = functools.lru_cache(64)(lambda plan: Direct(kernel, shared, plan, name))
        # The last argument only keeps graphs for XLA apart from the others.
        self._graph = functools.lru_cache(64)(
            lambda plan, rank, _: traced(kernel, shared, plan, rank)
        )

    def __call__(
        self,
        problem: Mapping[str, Any],
        size: int | None = None,
        stretch: float = 1,
        **options: Any,
    ) -> Any:
        """A tensor if any input is one, and otherwise a NumPy array."""
        *batch, antennas, users = problem["channel"].shape
        if antennas is None or users is None:
            raise ValueError(
                "The numbers of antennas and users must be known when a function is traced. "
                f"Received: H of shape {problem['channel'].shape}"
            )
        count = None if None in batch else math.prod(batch)
        tensors = [name for name, x in problem.items() if isinstance(x, tf.Tensor)]
        problem = simplified(problem)
        if can_run_directly(needs_gradients=bool(tensors), has_variables=self._has_variables):
            problem |= {name: np.asarray(problem[name]) for name in tensors}
            padded = with_idle_users(problem) if self._pads else problem
            size = size or chunk_size(count, antennas, padded["channel"].shape[-1], stretch)
            result = self._direct(plan_of(padded, size, options))(padded, options)
            result = result if padded is problem else result[..., :users].copy()
            if tensors:
                return tf.constant(result)
            return result if result.ndim else result[()]
        plan = plan_of(problem, size or chunk_size(count, antennas, users, stretch), options)
        result = self._graph(plan, len(batch), under_xla())(problem, options)
        if not tensors and tf.executing_eagerly():
            return result.numpy()
        return tf.ensure_shape(result, [*batch, *result.shape[len(batch) :]])
