"""A regularised solve whose load is just large enough to keep the solution's power at 1.

It runs on complex128 tensors, since the eigendecomposition has no real form of the same cost.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_dufp.algebra.first_order import first_order
from keras_dufp.algebra.loops import fused, repeat
from keras_dufp.algebra.matrix import Matrix, pack
from keras_dufp.algebra.span import Span

_BISECTIONS = 50
# Eigenvalues this far under the largest are rounding errors of zeros.
_RESOLUTION = 1e-14
_TINY = 1e-100


def limited_solve(problem: Callable[[], tuple[Any, Any, Matrix]]) -> Any:
    """`V = (F F^H + mu I)^-1 F T` for the least `mu >= load` with a power of at most 1.

    `problem` gives F, T and the load; it is a function so that it can run under XLA, which the
    eigendecomposition must not. For F in a span, V is `F (F^H F + mu I)^-1 T`.
    """

    def system() -> tuple:
        F, T, load = problem()
        pair = (
            (F.adjoint @ F, T.dense.as_complex) if isinstance(F, Span) else (F @ F.adjoint, F @ T)
        )
        return F, *(x.unpack([-1]) for x in pair), load.unpack([-1])[:, 0, 0]

    F, gram, target, load = fused(system)
    through_gram = isinstance(F, Span)
    solution = _solve(gram, target, load, through_gram)
    return fused(lambda: F @ pack(solution, like=F.gram) if through_gram else pack(solution))


def _solve(
    gram: tf.Tensor, target: tf.Tensor, least_load: tf.Tensor, through_gram: bool
) -> tf.Tensor:
    """`Y = (gram + mu I)^-1 target`, whose power is `tr(Y^H gram Y)` or `tr(Y^H Y)`."""

    @tf.custom_gradient
    def solve(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        gram, target, least_load = map(tf.stop_gradient, inputs)
        # Outside XLA this is several times faster.
        values, vectors = tf.linalg.eigh(gram)
        rotated = tf.matmul(vectors, target, adjoint_a=True)
        scales, limited = _scales(tf.math.real(values), rotated, least_load, through_gram)
        solution = tf.matmul(vectors, rotated * scales)

        def divide(x: tf.Tensor) -> tf.Tensor:
            return tf.matmul(vectors, tf.matmul(vectors, x, adjoint_a=True) * scales)

        # By the implicit function theorem; autodiff of `eigh` fails at equal eigenvalues.
        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
            normal = tf.matmul(gram, solution) if through_gram else solution
            shrinkage = divide(solution)
            by_load = -_inner(upstream, shrinkage)
            tension = tf.where(
                limited, tf.math.divide_no_nan(by_load, _inner(normal, shrinkage)), 0
            )
            tension = tf.cast(tension, gram.dtype)[:, None, None]
            by_target = divide(upstream + tension * normal)
            left = tension / 2 * solution - by_target if through_gram else -by_target
            by_gram = tf.matmul(left, solution, adjoint_b=True)
            return by_gram, by_target, tf.where(limited, tf.zeros_like(by_load), by_load)

        return solution, first_order(gradient, *inputs)

    return solve(gram, target, least_load)


def _inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`Re tr(a^H b)`."""
    return tf.reduce_sum(tf.math.real(tf.math.conj(a) * b), [1, 2])


@tf.function(jit_compile=True, autograph=False)
def _scales(
    values: tf.Tensor, rotated: tf.Tensor, least_load: tf.Tensor, through_gram: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """`1 / (values + mu)` as `[n, size, 1]`, and whether the power limit set `mu`."""
    values = tf.transpose(values)
    floor = tf.maximum(_RESOLUTION * values[-1], _TINY)
    values = tf.maximum(values, 0)
    energy = tf.transpose(tf.reduce_sum(tf.math.real(rotated * tf.math.conj(rotated)), 2))
    energy = energy * values if through_gram else energy
    least = tf.maximum(least_load, floor)

    def over_limit(load: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(energy / tf.square(values + load), 0) > 1

    def halve(_: tf.Tensor, bounds: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        low, high = bounds
        middle = tf.sqrt(low * high)
        over = over_limit(middle)
        return tf.where(over, middle, low), tf.where(over, high, middle)

    greatest = tf.maximum(tf.sqrt(tf.reduce_sum(energy, 0)), least)
    # Under two tapes TensorFlow would keep the loop's history, which cannot leave XLA.
    load = tf.stop_gradient(repeat(_BISECTIONS, halve, (least, greatest))[1])
    scales = tf.transpose(1 / (values + load))[..., None]
    return tf.cast(scales, rotated.dtype), over_limit(least)
