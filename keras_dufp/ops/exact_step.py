"""The exact maximiser of the FP and WMMSE quadratic under the power limit.

With `F = H diag(u)` and `B = F diag(amplitude)`, it is `V = F Y` for
`Y = (F^H F + mu I)^-1 diag(amplitude)`, so only K x K matrices are factorised. With more users
than antennas it is the smaller `V = (F F^H + mu I)^-1 B`. These functions take complex128
`[n, rows, columns]`, since the eigendecomposition has no real form of the same cost.
"""

from collections.abc import Callable

import tensorflow as tf

from keras_dufp.ops.loops import repeat

_BISECTIONS = 50
# Eigenvalues this far under the largest are rounding errors of zeros.
_RESOLUTION = 1e-14
_TINY = 1e-100


def limited_solve(
    gram: tf.Tensor, target: tf.Tensor, least_load: tf.Tensor, through_gram: bool
) -> tf.Tensor:
    """`Y = (gram + mu I)^-1 target` for the least `mu >= least_load` with a power of at most 1.

    The power is `tr(Y^H gram Y)` if `through_gram`, and otherwise `tr(Y^H Y)`.
    """

    @tf.custom_gradient
    def solve(
        gram: tf.Tensor, target: tf.Tensor, least_load: tf.Tensor
    ) -> tuple[tf.Tensor, Callable]:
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
            by_load = -inner(upstream, shrinkage)
            tension = tf.where(limited, tf.math.divide_no_nan(by_load, inner(normal, shrinkage)), 0)
            tension = tf.cast(tension, gram.dtype)[:, None, None]
            by_target = divide(upstream + tension * normal)
            left = tension / 2 * solution - by_target if through_gram else -by_target
            by_gram = tf.matmul(left, solution, adjoint_b=True)
            return by_gram, by_target, tf.where(limited, tf.zeros_like(by_load), by_load)

        return solution, gradient

    return solve(gram, target, least_load)


def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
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
    load = repeat(_BISECTIONS, halve, (least, greatest))[1]
    scales = tf.transpose(1 / (values + load))[..., None]
    return tf.cast(scales, rotated.dtype), over_limit(least)
