"""A block-diagonal matrix with one N x N block for each user. N = 1 is a `Diagonal`."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels
from keras_dufp.algebra.entrywise import log, maximum, rsqrt
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix, constant, eye
from keras_dufp.algebra.storage import remembered

# A pivot this far under its diagonal entry is a rounding error.
_LEAST_PIVOT = {tf.float32: 1e-6, tf.float64: 1e-14}


class Blocks:
    """It has the operations of `Diagonal`. `each` holds all users' blocks as one longer batch."""

    def __init__(self, each: Matrix, users: int, home: Layout) -> None:
        """`home` is the layout of the matrices that this one works with."""
        self.each, self.users, self.home, self.size = each, users, home, each.rows

    @classmethod
    def of(cls, x: Matrix, size: int) -> "Blocks":
        """The diagonal blocks of a square matrix."""
        own = np.arange(x.rows).reshape(-1, 1, size)
        return cls._taken(x, own.swapaxes(1, 2) * x.rows + own, x.layout)

    @classmethod
    def side_by_side(cls, x: Matrix) -> "Blocks":
        """From `[N, K N]`."""
        places = np.arange(x.rows * x.columns).reshape(x.rows, -1, x.rows).swapaxes(0, 1)
        return cls._taken(x, places, x.layout)

    @classmethod
    def _taken(cls, x: Matrix, places: np.ndarray, home: Layout) -> "Blocks":
        users, size, _ = places.shape
        flat = _gathered(x.as_complex, np.hstack([places, places + x.rows * x.columns])).small
        return cls(Matrix(_regrouped(flat.data, 2 * size, size), flat.layout, True), users, home)

    def holding(self, each: Matrix) -> "Blocks":
        return Blocks(each, self.users, self.home)

    def _factor(self, value: Any) -> Any:
        """A number, or a row with a value for each user, as a 1 x 1 matrix for each block."""
        if not isinstance(value, Matrix):
            return value
        row = value * constant(np.ones((1, self.users)), value.dtype)
        row = row if self.each.layout is Layout.SAMPLED else row.laid_out(self.each.layout)
        return Matrix(_regrouped(row.data, 1, 1), row.layout)

    def _row(self, x: Matrix) -> Matrix:
        """The real `[1, n]` rows of the users, side by side."""
        return Matrix(_regrouped(x.data, 1, self.users * x.columns), x.layout)

    @remembered
    def __add__(self, other: Any) -> "Blocks":
        if isinstance(other, Blocks):
            return self.holding(self.each + other.each)
        return self.holding(self.each + eye(self.size, self.each.dtype) * self._factor(other))

    def __sub__(self, other: "Blocks") -> "Blocks":
        return self.holding(self.each - other.each)

    def __mul__(self, factor: Any) -> "Blocks":
        return self.holding(self.each * self._factor(factor))

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Blocks):
            return self.holding(self.each @ other.each)
        return self.dense @ other

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self.dense

    def scaled(self, row: Matrix) -> "Blocks":
        """Each column times its entry of a real `[1, K N]`."""
        factors = _regrouped(row.laid_out(self.each.layout).data, 1, self.size)
        return self.holding(self.each * Matrix(factors, self.each.layout))

    def _placed(self, rows: np.ndarray) -> Matrix:
        """`[len(rows), K N]`, where each column has these rows of its own block."""
        size, flat = self.size, _regrouped(self.each.data, 2 * self.users * self.size**2, 1)
        column = np.arange(self.users * size)
        places = column // size * 2 * size**2 + rows[:, None] * size + column % size
        source = Matrix(flat, self.each.layout).settle().laid_out(self.home)
        data = _gathered(source, np.vstack([places, places + size**2])).data
        return Matrix(kernels.reshaped(data, 2 * len(rows), len(column)), self.home, True)

    @property
    def entries(self) -> Matrix:
        """The blocks side by side, `[N, K N]`."""
        return self._placed(np.arange(self.size))

    @property
    @remembered
    def dense(self) -> Matrix:
        rows = np.arange(self.users * self.size) % self.size
        return self._placed(rows) * constant(block_mask(self.users, self.size), self.each.dtype)

    @property
    @remembered
    def adjoint(self) -> "Blocks":
        return self.holding(self.each.adjoint)

    @property
    def gram(self) -> "Blocks":
        return self @ self.adjoint

    @property
    def diagonal(self) -> Matrix:
        """Of a Hermitian matrix, `[1, K N]`."""
        return self._row(self.each.real.diagonal)

    @property
    def column_power(self) -> Matrix:
        return self._row(self.each.column_power)

    @property
    def trace(self) -> Matrix:
        return self._row(self.each.real.diagonal.row_sums)

    @remembered
    def _eliminated(self, least: float | None = None) -> tuple[Matrix, Matrix]:
        """Cholesky's elimination, which turns `[x, I]` into `[R^H, R^-1]`."""
        x, size = self.each.settle(), self.size
        right = constant(np.eye(size, 2 * size, size, dtype=complex), x.dtype)
        both = x.holding(tf.pad(x.data, [[0, 0], [0, 0], [0, size], [0, 0]])) + right
        for j in range(size):
            pivot = maximum(both[j, j].real, least or x[j, j].real * _LEAST_PIVOT[x.dtype])
            row = (both[j, :] * rsqrt(pivot)).settle()
            below = constant(1.0 * (np.arange(size) > j)[:, None], x.dtype)
            here = constant(np.eye(size)[:, [j]], x.dtype)
            both = (both * (1 - here) + (here - row[:, :size].adjoint * below) * row).settle()
        return both[:, :size], both[:, size:]

    @property
    def root(self) -> "Blocks":
        return self.holding(self._eliminated()[0].adjoint)

    @property
    @remembered
    def inverse_root(self) -> "Blocks":
        return self.holding(self._eliminated()[1])

    def bounded_inverse_root(self, least: float) -> "Blocks":
        return self.holding(self._eliminated(least)[1])

    @remembered
    def _whitened(self, other: "Blocks") -> "Blocks":
        return self.inverse_root @ other

    def solve(self, other: "Blocks") -> "Blocks":
        return self.inverse_root.adjoint @ self._whitened(other)

    def inverse_form(self, other: "Blocks") -> "Blocks":
        return self._whitened(other).adjoint @ self._whitened(other)

    @property
    def log2_det_1p(self) -> Matrix:
        roots = (1 + self)._eliminated()[0].real.diagonal
        return self._row(log(maximum(roots, 1)).row_sums) * (2 / np.log(2).item())


def block_mask(users: int, size: int) -> np.ndarray:
    return np.kron(np.eye(users), np.ones((size, size)))


def _gathered(x: Matrix, places: np.ndarray) -> Matrix:
    """A real column of the entries of `x.data` at these flat places."""
    flat = kernels.reshaped(x.settle().data, x.data.shape[1] * x.columns, 1)
    return Matrix(tf.gather(flat, places.ravel().astype(np.int32), axis=1), x.layout)


def _regrouped(data: tf.Tensor, rows: int, columns: int) -> tf.Tensor:
    """The same entries in the same order, with a longer or a shorter outer axis."""
    return tf.reshape(data, [-1, rows, columns, data.shape[3] or tf.shape(data)[3]])
