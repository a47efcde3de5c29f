"""How the operations are being traced: under XLA or not, for an export or not."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import tensorflow as tf

from keras_dufp.algebra import private
from keras_dufp.algebra.first_order import first_order, has_slope
from keras_dufp.algebra.results import nested_as, present

_EXPORTING, _ROUNDING = "dufp_exporting", "dufp_rounding"


@contextmanager
def marked(key: str, value: Any) -> Iterator[None]:
    """Marks the graph that is being traced. Its loops and functions inherit its collections."""
    marks = [] if tf.executing_eagerly() else tf.compat.v1.get_collection_ref(key)
    marks.append(value)
    try:
        yield
    finally:
        marks.pop()


def mark(key: str, default: Any = None) -> Any:
    marks = [] if tf.executing_eagerly() else tf.compat.v1.get_collection(key)
    return marks[-1] if marks else default


def exporting() -> AbstractContextManager[None]:
    """This graph is for inference alone. Another program has none of our gradient functions."""
    return marked(_EXPORTING, True)


def for_runtime(rounds: bool) -> AbstractContextManager[None]:
    """This graph runs elsewhere, in a runtime that may round products to TF32 or never does."""
    return marked(_ROUNDING, rounds)


def under_xla() -> bool:
    return private.xla_context() is not None


def without_gradients() -> bool:
    return mark(_EXPORTING, False)


def runtime_rounds() -> bool | None:
    """What `for_runtime` was told, or None for a graph that runs here."""
    return mark(_ROUNDING)


def open_graphs() -> list[Any]:
    """The graphs whose tensors can be read here, the innermost first. None stands for eager."""
    graphs, graph = [], None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()
    while graph is not None:
        graphs.append(graph)
        graph = getattr(graph, "outer_graph", None)
    return [*graphs, None]


def for_converters() -> bool:
    """Whether the graph may go to ONNX or LiteRT, which lack tensor lists."""
    return without_gradients() and not under_xla()


def custom_gradient(function: Callable[..., tuple]) -> Callable[..., tf.Tensor]:
    """`tf.custom_gradient`, left out of exports."""
    with_gradient = tf.custom_gradient(function)

    @functools.wraps(function)
    def wrapped(*inputs: tf.Tensor) -> tf.Tensor:
        return function(*inputs)[0] if without_gradients() else with_gradient(*inputs)

    return wrapped


class compiled:
    """`function` under XLA, with a gradient that runs it again. It may give a nest of tensors.

    TensorFlow's own gradient would pass the history of each loop out of XLA, which it cannot do.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        def forward(*args: Any, **kwargs: Any) -> Any:
            # Nothing differentiates this trace, and the gradient functions would slow it.
            with exporting():
                return function(*args, **kwargs)

        @tf.function(jit_compile=True, autograph=False)
        def backward(arguments: tuple, upstream: list[tf.Tensor]) -> list[tf.Tensor | None]:
            inputs = list(filter(tf.is_tensor, tf.nest.flatten(arguments)))
            with tf.GradientTape() as tape:
                tape.watch(sources := list(filter(has_slope, inputs)))
                results = present(function(*arguments[0], **arguments[1]))
            found = iter(tape.gradient(list(filter(has_slope, results)), sources, upstream))
            return [next(found) if has_slope(x) else None for x in inputs]

        self.function, self._backward = function, backward
        # The argument only keeps the traces for other runtimes apart.
        self._forward = functools.cache(
            lambda _: tf.function(forward, jit_compile=True, autograph=False)
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves, results = tf.nest.flatten((args, kwargs)), None

        @tf.custom_gradient
        def run(*inputs: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
            nonlocal results
            rest = map(tf.stop_gradient, inputs)
            given = [next(rest) if tf.is_tensor(x) else x for x in leaves]
            fixed = tf.nest.pack_sequence_as((args, kwargs), given)
            results = self._forward(runtime_rounds())(*fixed[0], **fixed[1])

            def gradient(*upstream: tf.Tensor) -> list[tf.Tensor | None]:
                pairs = zip(upstream, present(results), strict=True)
                slopes = [up for up, x in pairs if has_slope(x)]
                return self._backward(fixed, slopes)

            return present(results), first_order(gradient, *inputs)

        outputs = run(*filter(tf.is_tensor, leaves))
        return nested_as(results, outputs)


def stored(x: tf.Tensor) -> tf.Tensor:
    """`x`, computed once and kept in memory. Outside XLA this does nothing.

    Left alone, XLA on a CPU recomputes a chain of cheap operations for every entry of every
    product that reads it, which makes these models ten times slower. Each use adds 8 ms to the
    compilation.
    """
    return private.barrier(x)[0] if under_xla() else x


def stored_in_order(x: tf.Tensor) -> tf.Tensor:
    """`stored`, in row-major order. XLA would pass a transposition on to whatever reads it."""
    if not under_xla():
        return x
    return tf.ensure_shape(tf.reshape(stored(tf.reshape(x, [-1])), tf.shape(x)), x.shape)


def _barrier_gradient(_: tf.Operation, upstream: tf.Tensor) -> tf.Tensor:
    return stored(tf.convert_to_tensor(upstream))


# TensorFlow has none, but another library may have registered one.
with suppress(KeyError):
    tf.RegisterGradient("XlaOptimizationBarrier")(_barrier_gradient)
