"""Runs a computation on any number of channels, in chunks of a fixed size.

XLA compiles once for each shape, so fixed chunks keep a new batch size from compiling again.
They also bound memory, stay in cache, and run side by side on several cores.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.layout import carriers_per_chunk, chunk_size
from keras_dufp.algebra.programs import can_run_directly
from keras_dufp.algebra.results import nested_as, present
from keras_dufp.algebra.tracing import under_xla
from keras_dufp.batching.direct import Direct
from keras_dufp.batching.graphs import traced
from keras_dufp.batching.padding import with_idle_users, without_idle_users
from keras_dufp.batching.plans import plan_of
from keras_dufp.downlink.parameters import matrix_size, rank_of

MOST_PROGRAMS = 128
# From a function and its arguments, the program that it makes.
_recent = functools.lru_cache(MOST_PROGRAMS)(operator.call)


class Batched:
    """Maps `kernel(chunk, **options)` over the leading axes of a checked problem.

    A chunk holds each array of the problem at its full shape, with one batch axis, and its
    own number as `index`. Options that are NumPy scalars or tensors cause no new
    trace; others must be hashable. The kernel gives a tensor or a nest of them, each with the
    chunk's batch axis first, and the caller gets the same nest with its own batch axes.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        shared: Callable[[], dict[str, Any]] = dict,
        *,
        name: str | None = None,
        pads: bool = False,
        overhead: float = 0,
    ) -> None:
        """
        Args:
            kernel: See above.
            shared: Gives more options. A graph reads them once, or its chunks would run in turn.
            name: For a kernel and shared options that never change: the same in every process.
            pads: Whether idle users change nothing, but for more columns in the complex results.
            overhead: What a call of the kernel costs by itself: see `chunk_size`.
        """
        self._overhead = overhead
        self._pads, self._has_variables = pads, shared is not dict and name is None
        self._direct = functools.partial(Direct, kernel, shared, name=name)
        # The last argument only keeps graphs for XLA apart from the others.
        self._graph = lambda plan, rank, _: traced(kernel, shared, plan, rank)

    def __call__(
        self,
        problem: Mapping[str, Any],
        size: int | None = None,
        **options: Any,
    ) -> Any:
        """Tensors if any input is one, and otherwise NumPy arrays."""
        refuse_fork()
        shape, rank = tuple(problem["channel"].shape), rank_of(problem)
        batch, users = shape[:-rank], shape[-1]
        if None in shape[-rank:]:
            raise ValueError(
                "The numbers of antennas, users and a carrier's bands must be known when a "
                f"function is traced. Received: H of shape {shape}"
            )
        count = None if None in batch else math.prod(batch)
        tensors = [name for name, x in problem.items() if isinstance(x, tf.Tensor)]
        problem = dict(problem)
        if can_run_directly(needs_gradients=bool(tensors), has_variables=self._has_variables):
            problem |= {name: np.asarray(problem[name]) for name in tensors}
            padded = with_idle_users(problem) if self._pads else problem
            size = size or self._chunk_size(padded, count)
            direct = _recent(self._direct, plan_of(padded, size, options))
            arrays = direct(padded, options)
            arrays = arrays if padded is problem else without_idle_users(arrays, users)
            values = map(tf.constant, arrays) if tensors else (x[()] for x in arrays)
            return nested_as(direct.results, values)
        plan = plan_of(problem, size or self._chunk_size(problem, count), options)
        results = _recent(self._graph, plan, len(batch), under_xla())(problem, options)
        if not tensors and tf.executing_eagerly():
            return nested_as(results, (x.numpy() for x in present(results)))
        shaped = (tf.ensure_shape(x, [*batch, *x.shape[len(batch) :]]) for x in present(results))
        return nested_as(results, shaped)

    def _chunk_size(self, problem: Mapping[str, Any], count: int | None) -> int:
        if rank_of(problem) > 2:
            return carriers_per_chunk(count, *problem["channel"].shape[-3:])
        return chunk_size(count, *matrix_size(problem), self._overhead)
