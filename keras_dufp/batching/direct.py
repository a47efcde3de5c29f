"""Cuts known values into chunks in NumPy, and hands them straight to the kernel's program."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import compiled, exporting, programs
from keras_dufp.batching import cache
from keras_dufp.batching.plans import PARALLEL_CHUNKS, Entries, Plan, result_type

_MOST_REMEMBERED_ENTRIES = 4096
_helpers = ThreadPoolExecutor(PARALLEL_CHUNKS - 1, "keras_dufp")


class Direct:
    """The kernel's program for one plan. A call lists what is present in `results`."""

    def __init__(
        self,
        kernel: Callable[..., Any],
        shared: Callable[[], dict[str, Any]],
        plan: Plan,
        name: str | None,
    ) -> None:
        self._plan, self._has_run = plan, False
        # A program takes the chunk's tensors and then the options', each in the order of names.
        self._index_at = sum(name < "index" for name, *_ in plan.arrays)
        self._program, self.results = cache.program(
            functools.partial(_trace, kernel, shared, plan), name and f"{name} {plan}"
        )

    def __call__(self, problem: Entries, options: Mapping[str, Any]) -> list[np.ndarray]:
        plan, channel = self._plan, problem["channel"]
        batch = channel.shape[: -plan.rank]
        count = math.prod(batch)
        sources = [
            _chunks(problem[name], batch, plan.size, tail, dtype)
            for name, tail, dtype in plan.arrays
        ]
        sources.insert(self._index_at, _number)
        last = [programs.as_tensor(options[name]) for name, _ in plan.scalars]

        def solve(index: int) -> list[np.ndarray]:
            results = self._program([source(index) for source in sources] + last)
            return [np.asarray(memoryview(x)) for x in results]

        if count <= plan.size:
            results = [x.copy() for x in solve(0)]
        else:
            chunks = _side_by_side(solve, -(-count // plan.size), self._has_run)
            results = list(map(np.concatenate, zip(*chunks, strict=True)))
        self._has_run = True
        return [
            np.asarray(x[:count], result_type(x.dtype, channel.dtype)).reshape(batch + x.shape[1:])
            for x in results
        ]


def _trace(kernel: Any, shared: Callable[[], dict[str, Any]], plan: Plan) -> Any:
    is_compiled = isinstance(kernel, compiled)
    function = kernel.function if is_compiled else kernel

    @tf.function(jit_compile=is_compiled or None, autograph=False)
    def run(chunk: Entries, scalars: dict[str, tf.Tensor]) -> Any:
        with exporting() if is_compiled else contextlib.nullcontext():
            return function(chunk | dict(plan.sizes), **scalars, **dict(plan.fixed), **shared())

    chunk = {name: tf.TensorSpec((plan.size, *tail), dtype) for name, tail, dtype in plan.arrays}
    return run.get_concrete_function(
        chunk | {"index": tf.TensorSpec((), tf.int32)},
        {name: tf.TensorSpec((), dtype) for name, dtype in plan.scalars},
    )


def _chunks(
    x: np.ndarray, batch: tuple[int, ...], size: int, tail: tuple[int, ...], dtype: np.dtype
) -> Callable[[int], tf.Tensor]:
    """A function from a chunk's number to its part of `x`."""
    shape, own = (size, *tail), x.shape[: max(x.ndim - len(tail), 0)]
    if x.size == 1 and math.prod(shape) <= _MOST_REMEMBERED_ENTRIES:
        same = _filled(x.item(), shape, dtype)
        return lambda _: same
    if math.prod(own) == 1:
        same = programs.as_tensor(np.full(shape, x.reshape(x.shape[len(own) :]), dtype))
        return lambda _: same
    flat = (x if x.shape == own + tail else np.broadcast_to(x, own + tail)).reshape(-1, *tail)
    # Which value each channel has: covariances are too large to repeat.
    places = None
    if own != batch:
        places = np.broadcast_to(np.arange(len(flat)).reshape(own), batch).ravel()

    def part(index: int) -> tf.Tensor:
        rows = slice(index * size, (index + 1) * size)
        values = flat[rows if places is None else places[rows]]
        if len(values) < size:
            # The last chunk is filled up with copies of the last channel.
            values = values.take(range(size), 0, mode="clip")
        return programs.as_tensor(np.ascontiguousarray(values, dtype))

    return part


@functools.lru_cache(maxsize=256)
def _filled(value: float, shape: tuple[int, ...], dtype: np.dtype) -> tf.Tensor:
    return programs.as_tensor(np.full(shape, value, dtype))


def _number(index: int) -> tf.Tensor:
    return _filled(index, (), np.int32)


def _side_by_side(solve: Callable[[int], Any], count: int, has_run: bool) -> list[Any]:
    """Each thread, this one too, takes the next chunk until none is left."""
    results: list[Any] = [None] * count
    numbers, scope = iter(range(count)), programs.device_scope()

    def work(numbers: Iterator[int]) -> None:
        try:
            with scope():
                for index in numbers:
                    results[index] = solve(index)
        finally:
            # After an error or an interrupt, the other threads stop too.
            list(numbers)

    if not has_run:
        work(iter([next(numbers)]))
    jobs = []
    # Once the main thread has ended, Python's pools take no more work. This one then does all.
    with contextlib.suppress(RuntimeError):
        for _ in range(min(count, PARALLEL_CHUNKS, cores()) - 1):
            jobs.append(_helpers.submit(work, numbers))
    work(numbers)
    for job in jobs:
        if not job.cancel():
            job.result()
    return results


@functools.cache
def cores() -> int:
    """How many threads may work at once."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = tf.config.threading.get_inter_op_parallelism_threads()
    asked = asked or int(os.environ.get("TF_NUM_INTEROP_THREADS") or 0)
    return max(1, asked or own or 1)
