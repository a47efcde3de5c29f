"""Maps a kernel over chunks inside a graph, which can be differentiated or be part of another."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.results import nested_as, present
from keras_dufp.algebra.tracing import compiled, runtime_rounds, under_xla, without_gradients
from keras_dufp.batching.plans import MATRICES, PARALLEL_CHUNKS, Entries, Plan, result_type, type_of

Kernel = Callable[..., Any]


def traced(
    kernel: Kernel, shared: Callable[[], dict[str, Any]], plan: Plan, rank: int
) -> Callable[[Entries, Mapping[str, Any]], Any]:
    """A function of a problem with `rank` batch axes of any lengths, and of scalar options."""
    for_xla = under_xla()

    # The last arguments only keep the graphs of exports apart.
    @functools.lru_cache(16)
    def graph(constants: tuple[tuple[str, np.generic], ...], *_: bool) -> Callable[..., Any]:
        return _graph(_for_xla(kernel, dict(constants)) if for_xla else kernel, shared, plan, rank)

    def call(problem: Entries, options: Mapping[str, Any]) -> Any:
        inputs = [_as_tensor(problem[name], dtype) for name, _, dtype in plan.arrays]
        scalars = {name: options[name] for name, _ in plan.scalars}
        known = tuple((name, x) for name, x in scalars.items() if for_xla and not tf.is_tensor(x))
        return graph(known, without_gradients(), runtime_rounds())(
            *inputs, *map(tf.convert_to_tensor, scalars.values())
        )

    return call


def _for_xla(kernel: Kernel, constants: Mapping[str, np.generic]) -> Kernel:
    """`kernel` in a form whose gradient XLA can compile inside the loop over chunks.

    That loop stores all that the gradient reads, even axes and numbers of iterations, which XLA
    needs as constants. The gradient of `compiled` reads only the arguments.
    """
    if isinstance(kernel, compiled) and not constants:
        return kernel
    # A `tf.function` would give the gradient its forward trace, which lacks our gradient functions.
    plain = getattr(kernel, "python_function", kernel)

    def with_constants(chunk: Entries, **options: Any) -> Any:
        return plain(chunk, **options | {name: tf.constant(x) for name, x in constants.items()})

    return compiled(with_constants)


def _graph(
    kernel: Kernel, shared: Callable[[], dict[str, Any]], plan: Plan, rank: int
) -> Callable[..., Any]:
    specs = [
        tf.TensorSpec([None] * rank + list(tail) if name in MATRICES else None, dtype, name)
        for name, tail, dtype in plan.arrays
    ]
    specs += [tf.TensorSpec((), dtype, name) for name, dtype in plan.scalars]

    def run(*tensors: tf.Tensor) -> Any:
        named = {spec.name: x for spec, x in zip(specs, tensors, strict=True)}
        options = {name: named.pop(name) for name, _ in plan.scalars} | dict(plan.fixed) | shared()
        return _map_chunks(lambda chunk: kernel(chunk | dict(plan.sizes), **options), named, plan)

    # A function hands its gradient the shapes as results. XLA needs those as constants, so it would
    # take the channels for constants too, and compile again for every new value of them.
    if under_xla():
        return run
    return tf.function(run, autograph=False).get_concrete_function(*specs)


def _as_tensor(value: Any, dtype: np.dtype) -> tf.Tensor:
    if isinstance(value, tf.Tensor):
        return tf.cast(value, dtype)
    return tf.constant(np.asarray(value, dtype))


def _map_chunks(kernel: Callable[[Entries], Any], problem: Entries, plan: Plan) -> Any:
    size, tails = plan.size, [tail for _, tail, _ in plan.arrays]
    batch = tf.shape(problem["channel"])[: -plan.rank]
    count = tf.reduce_prod(batch)

    def flatten(x: tf.Tensor, tail: tuple) -> tuple[tf.Tensor, tf.Tensor]:
        """Its values, and which one each channel has: covariances are too large to repeat."""
        x = tf.broadcast_to(x, tf.broadcast_dynamic_shape(tf.shape(x), tf.constant(tail, tf.int32)))
        own = tf.shape(x)[: tf.rank(x) - len(tail)]
        places = tf.broadcast_to(tf.reshape(tf.range(tf.reduce_prod(own)), own), batch)
        return tf.reshape(x, [-1, *tail]), tf.reshape(places, [-1])

    flat = {name: flatten(x, tail) for (name, x), tail in zip(problem.items(), tails, strict=True)}

    def solve(index: tf.Tensor) -> Any:
        # The last chunk is filled up with copies of the last channel.
        rows = tf.ensure_shape(tf.minimum(index * size + tf.range(size), count - 1), [size])
        chunk = {name: tf.gather(x, tf.gather(places, rows)) for name, (x, places) in flat.items()}
        return kernel({"index": index, **chunk})

    solve_chunk = tf.function(solve, autograph=False).get_concrete_function(tf.constant(0))
    results = solve_chunk.structured_outputs
    chunks = tf.map_fn(
        lambda index: present(solve_chunk(index)),
        tf.range((count + size - 1) // size),
        fn_output_signature=[tf.TensorSpec(x.shape, x.dtype) for x in present(results)],
        parallel_iterations=PARALLEL_CHUNKS,
    )

    def joined(x: tf.Tensor) -> tf.Tensor:
        tail = x.shape[2:].as_list()
        x = tf.reshape(x, [-1, *tail])[:count]
        x = tf.reshape(x, tf.concat([batch, tf.constant(tail, tf.int32)], 0))
        return tf.cast(x, result_type(type_of(x), type_of(problem["channel"])))

    return nested_as(results, map(joined, chunks))
