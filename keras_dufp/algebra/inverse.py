"""Inverses by Gauss-Jordan elimination."""

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.entrywise import maximum
from keras_dufp.algebra.kernels import COLUMNS, ROWS
from keras_dufp.algebra.layout import Layout, columns_per_vector
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.matrix import Matrix, constant
from keras_dufp.algebra.names import named
from keras_dufp.algebra.tracing import custom_gradient, stored


def loaded_inverse(gram: Matrix, load: Matrix) -> Matrix:
    """`(gram + diag(load))^-1`, for a positive semidefinite `gram` and a positive row `load`."""
    data = _inverse(gram.laid_out(Layout.LAST).data, load.laid_out(Layout.LAST).data)
    return Matrix(data, Layout.LAST, True, settled=True).like(gram.small)


def loaded_solve(gram: Matrix, load: Matrix, right: Matrix) -> Matrix:
    """`loaded_inverse(gram, load) @ right`, without the cancellation that this product has."""
    data = _solution(*(x.laid_out(Layout.LAST).data for x in (gram, load, right)))
    return Matrix(data, Layout.LAST, True).like(right)


def dominant_inverse(x: Matrix) -> Matrix:
    """The inverse of a real matrix whose diagonal dominates, so that it needs no pivoting."""
    units = tf.constant(np.eye(x.rows)[:, None, None, :, None], x.dtype)

    def eliminate(index: tf.Tensor, a: Matrix) -> Matrix:
        unit = Matrix(tf.gather(units, index), Layout.SHARED)
        row, column = a.column_inner(unit.T), a.row_inner(unit)
        row = (row * (1 - unit) + unit) / maximum(row.dot(unit), 1e-12)
        return a * (1 - unit) * (1 - unit.T) + (unit.T - column * (1 - unit.T)) * row

    return repeat(x.rows, eliminate, x)


def _transposed(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [0, 2, 1, 3])


def _complex(*tensors: tf.Tensor) -> list[Matrix]:
    return [Matrix(data, Layout.LAST, True) for data in tensors]


def _inverse(gram: tf.Tensor, load: tf.Tensor) -> tf.Tensor:
    return _as_inverse(named("loaded_inverse", -_sweeps(gram, load), gram, load), gram, load)


def _as_inverse(inverse: tf.Tensor, gram: tf.Tensor, load: tf.Tensor) -> tf.Tensor:
    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x, up = _complex(inverse, upstream)
        by_gram = -(x @ (up @ x))
        return by_gram.data, by_gram.diagonal.real.data

    # The gradient reads the result, and so has the right gradient itself.
    inverse = custom_gradient(lambda *_: (inverse, gradient))(gram, load)
    return inverse


def _solution(gram: tf.Tensor, load: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    sides = [gram.shape[COLUMNS], right.shape[COLUMNS]]
    swept, solution = tf.split(_sweeps(gram, load, right), sides, COLUMNS)
    inverse = _as_inverse(-swept, gram, load)

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        a, x, up = _complex(inverse, solution, upstream)
        by_gram = -(a @ up @ x.adjoint)
        return by_gram.data, by_gram.diagonal.real.data, (a @ up).data

    solution = custom_gradient(lambda *_: (solution, gradient))(gram, load, right)
    return named("loaded_solve", solution, gram, load, right)


def _sweeps(gram: tf.Tensor, load: tf.Tensor, right: tf.Tensor | None = None) -> tf.Tensor:
    """`[-A^-1, A^-1 right]`. Symmetric Gauss-Jordan sweeps need no pivoting here.

    With only entrywise operations they vectorise across the batch, and every export runs them.
    """
    size, dtype, load = gram.shape[COLUMNS], gram.dtype, tf.stop_gradient(load)
    loaded = gram + constant(np.eye(size, dtype=complex), dtype).data * load
    loaded = loaded if right is None else tf.concat([loaded, right], COLUMNS)
    width = loaded.shape[COLUMNS]
    unit_of = tf.reshape(constant(np.eye(width, dtype=complex), dtype).data, [2, width, width, 1])
    elsewhere_of = constant(1 - np.eye(width), dtype).data
    quarter_turn = tf.constant([-1, 1], dtype, [2, 1, 1, 1])

    loaded = tf.reshape(tf.stop_gradient(loaded), [2, size, width, -1])
    lanes = loaded.shape[-1]
    group = columns_per_vector(width, lanes)

    def grouped(x: tf.Tensor) -> tf.Tensor:
        """With `group` neighbouring columns on the inner axis."""
        if group == 1:
            return x
        x = stored(tf.broadcast_to(x, [*x.shape[:2], max(x.shape[COLUMNS], group), lanes]))
        return tf.reshape(x, [*x.shape[:2], -1, group * lanes])

    # Here the real and the imaginary part lie on the outer axis.
    def sweep(index: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        plain = matrix if group == 1 else tf.reshape(matrix, loaded.shape)
        unit, elsewhere, column, least = (
            tf.gather(x, [index], axis=COLUMNS) for x in (unit_of, elsewhere_of, plain, load)
        )
        # No pivot is under its load in exact arithmetic, so this only undoes rounding.
        pivot = tf.maximum(tf.gather(column[:1], [index], axis=ROWS), least)
        column = stored(column * elsewhere[:, :size] - unit[:, :size])
        conjugate_row = _transposed(column)
        if right is not None:
            rest = tf.gather(plain, [index], axis=ROWS)[:, :, size:] * -quarter_turn
            conjugate_row = stored(tf.concat([conjugate_row, rest], COLUMNS))
        real, imag = tf.split(grouped(conjugate_row), 2)
        column = grouped(column)
        turned = tf.reverse(column, [0]) * quarter_turn
        kept = matrix * (elsewhere[:, :size] * grouped(_transposed(elsewhere)))
        return kept + (turned * imag - column * real) * grouped(1 / pivot)

    return tf.reshape(repeat(size, sweep, grouped(loaded)), [1, 2 * size, width, -1])
