"""A batch of real or complex matrices."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels
from keras_dufp.algebra.kernels import COLUMNS, ROWS
from keras_dufp.algebra.layout import Layout, suiting
from keras_dufp.algebra.storage import Packed, remembered
from keras_dufp.algebra.tracing import stored_in_order, under_xla


class Matrix(Packed):
    """`+`, `-`, `*` and `/` work entry by entry, and broadcast a row, a column or a number."""

    def __add__(self, other: "Matrix | float") -> "Matrix":
        return self.combine(operator.add, other)

    def __sub__(self, other: "Matrix | float") -> "Matrix":
        return self.combine(operator.sub, other)

    def __rsub__(self, other: float) -> "Matrix":
        return self.combine(lambda a, b: b - a, other)

    def __mul__(self, other: "Matrix | float") -> "Matrix":
        if isinstance(other, Matrix) and self.is_complex and other.is_complex:
            return self * other.real + self.holding(kernels.times_i(self.data)) * other.imag
        return self.combine(operator.mul, other, scales=True)

    def __truediv__(self, other: "Matrix | float") -> "Matrix":
        return self.combine(operator.truediv, other, scales=True)

    def __rtruediv__(self, other: float) -> "Matrix":
        return self.holding(other / self.data)

    def __neg__(self) -> "Matrix":
        return self.holding(-self.data)

    __radd__, __rmul__ = __add__, __mul__

    def combine(self, function: Callable, other: Any, scales: bool = False) -> "Matrix":
        """`function` on each part. If it `scales`, a real operand acts on both parts."""
        if not isinstance(other, Matrix):
            if not (isinstance(other, int | float) or tf.is_tensor(other)):
                return NotImplemented
            return self.holding(function(self.data, other))
        a, b, layout = _together(self, other)
        is_complex = a.is_complex or b.is_complex
        if is_complex and not scales:
            a, b = a.as_complex, b.as_complex
        alike = (a.rows, a.is_complex) == (b.rows, b.is_complex)
        if alike or 1 in (a.data.shape[ROWS], b.data.shape[ROWS]):
            return Matrix(function(a.data, b.data), layout, is_complex)
        if not under_xla():
            a_parts, b_parts = ((x.real, x.imag) if x.is_complex else (x, x) for x in (a, b))
            parts = [function(x.data, y.data) for x, y in zip(a_parts, b_parts, strict=True)]
            return Matrix(tf.concat(parts, ROWS), layout, True)
        data = function(
            *(kernels.reshaped(x.data, 1 + x.is_complex, x.rows, x.columns) for x in (a, b))
        )
        return Matrix(kernels.reshaped(data, 2 * data.shape[2], data.shape[3]), layout, True)

    def mapped(self, function: Callable[["Matrix"], "Matrix"]) -> "Matrix":
        return function(self)

    @remembered
    def __matmul__(self, other: "Matrix") -> "Matrix":
        if not isinstance(other, Matrix):
            return NotImplemented
        a, b, layout = _together(self, other)
        left, b = (a.operator(), b.as_complex) if a.is_complex or b.is_complex else (a, b)
        data = kernels.real_matmul(left.settle().data, b.settle().data, layout is not Layout.FIRST)
        return Matrix(data, layout, b.is_complex).settle()

    def __getitem__(self, index: tuple[int | slice, int | slice]) -> "Matrix":
        rows, columns = (x if isinstance(x, slice) else slice(x, x + 1) for x in index)
        if not self.is_complex or rows == slice(None):
            return self.holding(self.data[:, rows, columns])
        if isinstance(index[0], int):
            return self.holding(self.data[:, index[0] :: self.rows, columns])
        return self.holding(tf.concat([x.data[:, rows, columns] for x in self.parts()], ROWS))

    @remembered
    def operator(self) -> "Matrix":
        return Matrix(kernels.operator(self.as_complex.settle().data), self.layout, settled=True)

    @remembered
    def parts(self) -> list["Matrix"]:
        return [Matrix(x, self.layout) for x in tf.split(self.data, 1 + self.is_complex, ROWS)]

    @property
    def real(self) -> "Matrix":
        return self.parts()[0] if self.is_complex else self

    @property
    def imag(self) -> "Matrix":
        return self.parts()[1]

    @property
    def as_complex(self) -> "Matrix":
        if self.is_complex:
            return self
        return self * constant(np.ones((1, 1), complex), self.dtype)

    @property
    def abs2(self) -> "Matrix":
        """The squared magnitude of each entry."""
        if not self.is_complex:
            return self * self
        return self.real * self.real + self.imag * self.imag

    @property
    def T(self) -> "Matrix":
        if 1 in (self.rows, self.columns):
            sides = self.columns * (1 + self.is_complex), self.rows
            return self.holding(kernels.reshaped(self.data, *sides), self._settled)
        if self.is_complex:
            return self.holding(tf.concat([self.real.T.data, self.imag.T.data], ROWS))
        return self.holding(tf.transpose(self.data, [0, 2, 1, 3]))

    @property
    @remembered
    def adjoint(self) -> "Matrix":
        if not self.is_complex:
            return self.T
        if 1 in (self.rows, self.columns):
            signs = np.repeat([1, -1], self.columns).reshape(1, -1, 1, 1)
            return self.holding(self.T.data * tf.constant(signs, self.dtype))
        return self.holding(tf.concat([self.real.T.data, -self.imag.T.data], ROWS))

    @property
    def diagonal(self) -> "Matrix":
        """As a row."""
        if not self.is_complex:
            return self._sum(eye(self.rows, self.dtype), ROWS)
        return self.holding(kernels.reshaped(self.data, 2, self.rows**2)[:, :, :: self.rows + 1])

    @property
    def off_diagonal(self) -> "Matrix":
        return self * constant(1 - np.eye(self.rows), self.dtype)

    def column_inner(self, other: "Matrix | None") -> "Matrix":
        """`Re(a_k^H b_k)` for each column k, as a row. With no `other`, the sums of the columns."""
        return self._sum(other, ROWS).settle()

    def row_inner(self, other: "Matrix | None") -> "Matrix":
        """The same for each row of real matrices, as a column."""
        if self.rows > 1:
            return self._sum(other, COLUMNS).settle()
        a, b, layout = (self, None, self.layout) if other is None else _together(self, other)
        return Matrix(kernels.reduced(a.data, b and b.data, COLUMNS), layout)

    def inner(self, other: "Matrix | None") -> "Matrix":
        """`Re tr(a^H b)`."""
        if self.lanes:
            return self.column_inner(other)._sum(None, COLUMNS)
        if other is not self:
            return self.column_inner(other).row_inner(None)
        flat = kernels.reshaped(self.data, self.data.shape[ROWS] * self.columns)[..., 0]
        return Matrix(tf.reshape(tf.reduce_sum(flat * flat, 1), [-1, 1, 1, 1]), self.layout)

    def dot(self, other: "Matrix") -> "Matrix":
        """Of two real rows."""
        return self._sum(other, COLUMNS)

    @property
    def column_sums(self) -> "Matrix":
        return self.column_inner(None)

    @property
    def row_sums(self) -> "Matrix":
        return self.row_inner(None)

    @property
    @remembered
    def column_power(self) -> "Matrix":
        return self.settle().column_inner(self)

    @property
    @remembered
    def row_power(self) -> "Matrix":
        return self.settle().abs2.row_sums

    @property
    @remembered
    def power(self) -> "Matrix":
        """The squared Frobenius norm."""
        return self.settle().inner(self)

    def _sum(self, other: "Matrix | None", axis: int) -> "Matrix":
        a, b, layout = (self, None, self.layout) if other is None else _together(self, other)
        if b is not None and b.data.shape[axis] != a.data.shape[axis]:
            a, b = a * b, None
        data = kernels.summed(a.data, b and b.data, axis, layout is not Layout.FIRST)
        return Matrix(data, layout)


def _together(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix, Layout]:
    """Both in one layout: that of the larger, or of the one that is `small` if they are alike."""
    layouts = {a.layout, b.layout}
    if len(layouts) == 1 or Layout.SHARED in layouts:
        return a, b, b.layout if a.layout is Layout.SHARED else a.layout
    if Layout.SAMPLED in layouts:
        return a, b, Layout.SAMPLED
    larger = max(a, b, key=lambda x: (x.rows * x.columns, x.is_complex, x.lanes))
    return a.like(larger), b.like(larger), larger.layout


def pack(x: tf.Tensor, dtype: tf.DType | None = None, like: Matrix | None = None) -> Matrix:
    """The matrices of `[..., rows, columns]`, as one flat batch. `dtype` is a real type."""
    layout = suiting(x.shape[:-2].num_elements(), *x.shape[-2:]) if like is None else like.layout
    is_complex = x.dtype.is_complex
    x = tf.concat([tf.math.real(x), tf.math.imag(x)], -2) if is_complex else x
    data = tf.cast(tf.reshape(x, [-1, *x.shape[-2:], 1]), dtype or (like or x).dtype)
    return Matrix(data, Layout.FIRST, is_complex).laid_out(layout)


def in_order(x: Matrix) -> Matrix:
    """`x`, settled in row-major order: for what was just packed, and is read many times."""
    return x.holding(stored_in_order(x.data), settled=True)


def constant(values: np.ndarray, dtype: tf.DType) -> Matrix:
    """One matrix for the whole batch."""
    is_complex = np.iscomplexobj(values)
    parts = np.concatenate([values.real, values.imag]) if is_complex else values
    return Matrix(tf.constant(parts[None, ..., None], dtype), Layout.SHARED, is_complex, True)


def eye(size: int, dtype: tf.DType) -> Matrix:
    return constant(np.eye(size), dtype)
