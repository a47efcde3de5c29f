"""Eliminations and factors from sums and products alone, which every export format has."""

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.entrywise import inverse_root, maximum, over, row_max, zeros_like
from keras_dufp.algebra.kernels import COLUMNS, ROWS
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.matrix import Matrix, eye

# With these scales, eigenvalues from a thousandth of the norm up all come near 1.
_SIGN_STEPS = (1.7, 1.7, 1.7, 1.7, 1.695, 1.638, 1.503, 1.267, 1.061, 1.003)
# Of a column's own power. What is left of it after the others is then rounding.
_NO_NEW_DIRECTION = {tf.float32: 1e-10, tf.float64: 1e-24}


def eliminated(system: Matrix, first: int, stop: int, least: Matrix) -> Matrix:
    """Gauss-Jordan steps on these columns of a real matrix.

    No pivot is under its entry of the row `least` in exact arithmetic, which undoes rounding.
    """

    def eliminate(index: tf.Tensor, a: Matrix) -> Matrix:
        index += first
        row, column = _row(a, index), _column(a, index)
        pivot = maximum(_column(row, index), _column(least, index))
        here = _unit(a.rows, index, a.dtype).T
        return a * (1 - here) - (column * (1 - here) - here) * (row / pivot).settle()

    return repeat(stop - first, eliminate, system.settle()) if stop > first else system


def bounded_root(x: Matrix) -> Matrix:
    """R with `R^T R = x`, for a real x that is positive semidefinite up to rounding.

    A pivot is raised where R's entries would else grow (Gill and Murray 1974).
    """
    bound = row_max(x.diagonal) + 1e-20

    def eliminate(index: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, R = carry
        row, unit = _row(rest, index), _unit(x.rows, index, x.dtype)
        others = row * (1 - unit)
        pivot = maximum(_column(row, index), row_max(others.abs2) / maximum(bound, 1e-20))
        row = ((others + unit * pivot) * inverse_root(pivot) * over(bound, 0)).settle()
        return (rest - row.T * row) * (1 - unit) * (1 - unit.T), R + unit.T * row

    return repeat(x.rows, eliminate, (x, zeros_like(x)))[1]


def positive_part(x: Matrix) -> Matrix:
    """A Hermitian matrix without its negative eigenvalues, by Newton and Schulz's sign iteration.

    It is always positive semidefinite. Eigenvalues under a thousandth of the norm come out smaller.
    """
    steps, identity = tf.constant(_SIGN_STEPS, x.dtype), eye(x.rows, x.dtype)

    def sharpen(index: tf.Tensor, sign: Matrix) -> Matrix:
        sign = sign * tf.gather(steps, index)
        sign = sign @ (identity * 1.5 - (sign @ sign) * 0.5)
        return (sign + sign.adjoint) * 0.5

    sign = repeat(len(_SIGN_STEPS), sharpen, x * inverse_root(x.power))
    return (x @ sign) @ (identity + sign) * 0.5


def orthonormal_basis(x: Matrix) -> Matrix:
    """Of the columns of x, by Gram and Schmidt. A column that adds nothing gives zeros."""
    least = x.column_power * _NO_NEW_DIRECTION[x.dtype]

    def orthogonalise(index: tf.Tensor, a: Matrix) -> Matrix:
        column, unit = _column(a, index), _unit(x.columns, index, x.dtype)
        power = column.column_power
        q = (column * (inverse_root(power) * over(power - _column(least, index), 0))).settle()
        overlap = (q.adjoint @ a) * (1 - unit)
        return (a - q * overlap) * (1 - unit) + q * unit

    return repeat(x.columns, orthogonalise, x)


def _row(x: Matrix, index: tf.Tensor) -> Matrix:
    return x.holding(tf.gather(x.data, [index], axis=ROWS))


def _column(x: Matrix, index: tf.Tensor) -> Matrix:
    return x.holding(tf.gather(x.data, [index], axis=COLUMNS))


def _unit(size: int, index: tf.Tensor, dtype: tf.DType) -> Matrix:
    units = tf.constant(np.eye(size)[:, None, None, :, None], dtype)
    return Matrix(tf.gather(units, index), Layout.SHARED)
