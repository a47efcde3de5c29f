"""Very many small Hermitian matrices, `[batch, T, T, lanes]`, with the lanes for vector units.

A matrix is held as the real `Re(A) + Im(A)`. That loses nothing, since one part is symmetric and
the other antisymmetric, and it keeps sums, real multiples, the diagonal and `tr(A B)`.
"""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.tracing import stored


def compiled_from(entries: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Runs a function under XLA if its first tensor has that many entries.

    XLA is up to several times as fast, but needs seconds to compile for each new shape.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = tf.function(function, autograph=False)
        compiled = tf.function(function, autograph=False, jit_compile=True)

        @functools.wraps(function)
        def either(*inputs: Any) -> Any:
            is_large = tf.size(tf.nest.flatten(inputs)[0]) >= entries
            return tf.cond(is_large, lambda: compiled(*inputs), lambda: plain(*inputs))

        return either

    return decorate


def packed(matrices: tf.Tensor) -> tf.Tensor:
    return tf.math.real(matrices) + tf.math.imag(matrices)


def unpacked(matrices: tf.Tensor) -> tf.Tensor:
    transposed = tf.transpose(matrices, [0, 2, 1, 3])
    return tf.complex((matrices + transposed) / 2, (matrices - transposed) / 2)


def outer(x: tf.Tensor) -> tf.Tensor:
    """The mean of `x x^H` over the N columns of complex `[batch, T, N, lanes]`."""
    a, b, (rows, columns) = tf.math.real(x), tf.math.imag(x), _places(x)
    terms = _at(a + b, rows) * _at(a, columns) + _at(b - a, rows) * _at(b, columns)
    return tf.reduce_mean(terms, 3)


def diagonal(matrices: tf.Tensor) -> tf.Tensor:
    """`[batch, T, lanes]`."""
    batch, size, _, lanes = tf.unstack(tf.shape(matrices))
    return _at(tf.reshape(matrices, [batch, size * size, lanes]), tf.range(size) * (size + 1))


def times(matrices: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`A x`, for complex `[batch, T, N, lanes]`."""
    a, b, (rows, columns) = tf.math.real(x) / 2, tf.math.imag(x) / 2, _places(x)
    matrices = tf.expand_dims(matrices, 3)

    def direct(y: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(matrices * _at(y, columns), 2)

    def transposed(y: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(matrices * _at(y, rows), 1)

    return tf.complex(direct(a - b) + transposed(a + b), direct(a + b) - transposed(a - b))


@compiled_from(2**15)
def inverse(matrices: tf.Tensor, added: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The inverse and log-determinant of each `A + diag(added)`, for `added` of `[batch, T]`.

    Each Gauss-Jordan sweep subtracts `w w^H / A_kk`, where w is column k less the unit vector.
    All of them leave `2 I - A^-1`. That is accurate for diagonals up to about 1e5.
    """
    size = tf.shape(matrices)[1]
    units = tf.expand_dims(tf.eye(size, dtype=matrices.dtype), 2)

    def sweep(k: tf.Tensor, carry: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        A, log_det = carry
        unit, row = tf.gather(units, k), _at(A, k)
        pivot = _at(row, k)
        column, row = stored(tf.gather(A, k, axis=2) - unit), stored(row - unit)
        real, imag = (stored(x / (2 * pivot[:, None])) for x in (column + row, column - row))
        A += row[:, :, None] * imag[:, None] - column[:, :, None] * real[:, None]
        return A, log_det + tf.math.log(pivot)

    matrices += tf.expand_dims(tf.linalg.diag(added), 3)
    swept, log_det = repeat(size, sweep, (matrices, tf.zeros_like(matrices[:, 0, 0])))
    return 2 * units - swept, log_det


def _places(like: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The row and the column of each entry, `[T, T]`."""
    size = tf.shape(like)[1]
    rows = tf.broadcast_to(tf.expand_dims(tf.range(size), 1), [size, size])
    return rows, tf.transpose(rows)


def _at(x: tf.Tensor, places: tf.Tensor) -> tf.Tensor:
    """Copying whole lanes is several times as fast as TensorFlow's broadcasting."""
    return tf.gather(x, places, axis=1)
