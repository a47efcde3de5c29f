"""Many complex `[L, C]` matrices for each of the batch, such as the gradients of many functions."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import groups, kernels
from keras_dufp.algebra.bands import Bands
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix
from keras_dufp.algebra.storage import remembered
from keras_dufp.algebra.tracing import stored, stored_in_order


class Stack(NamedTuple):
    """Each matrix is a real row, column after column. So all products are plain real ones."""

    flat: Matrix  # [Z, C * 2 L]
    columns: int

    @classmethod
    def of(cls, x: Matrix) -> "Stack":
        transposed = Matrix(x.settle().data, x.layout).T
        return cls(reshaped(transposed, 1).settle(), x.columns)

    @classmethod
    def of_members(cls, x: Matrix, count: int, like: Matrix) -> "Stack":
        """From a batch that is `count` times as long."""
        data = tf.transpose(x.laid_out(Layout.FIRST).data, [0, 2, 1, 3])
        flat = Matrix(tf.reshape(data, [-1, count, 2 * x.rows * x.columns, 1]), Layout.FIRST)
        return cls(flat.like(like), x.columns)

    @classmethod
    def of_products(cls, H: Matrix, right: Matrix, users: int, bands: Bands) -> "Stack":
        """`H_k right_k`, summed over a group's bands, for each user's columns and rows."""
        layout = H.layout if bands.size == 1 else Layout.FIRST
        size, left = H.columns // users, by_user(H, users, bands)
        data = right.laid_out(layout).settle().data
        inner = _inner(data)
        data = tf.reshape(data, [-1, 2 * bands.size, users, size * right.columns, inner])
        data = tf.reshape(
            tf.transpose(data, [0, 2, 1, 3, 4]), [-1, 2 * bands.size * size, right.columns, inner]
        )
        unrolls = layout is Layout.LAST or bands.size * size == 1
        product = kernels.real_matmul(stored(data), left, unrolls, transpose_a=True)
        flat = tf.reshape(product, [-1, users, 2 * H.rows * right.columns, inner])
        return cls(Matrix(flat, layout).like(H), right.columns)

    @property
    def antennas(self) -> int:
        return self.flat.columns // (2 * self.columns)

    def like(self, other: Matrix) -> "Stack":
        return self._replace(flat=self.flat.like(other))

    def plus(self, other: "Stack") -> "Stack":
        return self._replace(flat=self.flat + other.flat)

    def scaled(self, by_column: Matrix | None = None, by_row: Matrix | None = None) -> "Stack":
        """Times real factors, `[Z, C]` and `[Z, L]`. A side of 1 broadcasts."""
        data = kernels.reshaped(self.flat.data, self.flat.rows, self.columns, 2, self.antennas)
        if by_column is not None:
            data *= kernels.reshaped(by_column.like(self.flat).data, *_sides(by_column), 1, 1)
        if by_row is not None:
            data *= kernels.reshaped(by_row.like(self.flat).data, by_row.rows, 1, 1, by_row.columns)
        flat = kernels.reshaped(data, data.shape[1], self.flat.columns)
        return self._replace(flat=self.flat.holding(flat))

    def multiplied_by(self, A: Matrix, users: int = 1) -> "Stack":
        """`A X` for each X. With `users`, A has a matrix for each user's columns in its batch."""
        count, width = self.flat.rows, 2 * self.antennas
        if users == 1:
            columns = reshaped(self.flat.settle(), count * self.columns)
            product = _times_transposed(columns, A.like(columns).operator())
            return self._replace(flat=reshaped(product, count))
        each = groups.bands(self.flat.T, users).laid_out(Layout.FIRST).T
        columns = reshaped(each, count * each.columns // width)
        product = reshaped(_times_transposed(columns, A.like(columns).operator()), count)
        return self._replace(flat=groups.joined_bands(product.T, users).T.like(self.flat))

    def inner(self, other: "Stack") -> Matrix:
        """`Re tr(X^H Y)` of all pairs."""
        return _times_transposed(self.flat, other.flat)

    def column_inner(self, other: "Stack") -> Matrix:
        """`Re(x_c^H y_c)` of each column, `[Z, C]`."""
        products = reshaped(self.flat * other.flat, self.flat.rows * self.columns)
        return reshaped(products.row_sums, self.flat.rows)

    def combined(self, factors: Matrix) -> Matrix:
        """The sum of the matrices, each times its entry of a row."""
        total = self.flat.column_inner(factors.like(self.flat).T)
        return Matrix(reshaped(total, self.columns).T.data, total.layout, True)


def joined(stacks: Sequence[Stack]) -> Stack:
    return stacks[0]._replace(flat=above([x.flat for x in stacks]).settle())


@remembered
def by_user(H: Matrix, users: int, bands: Bands) -> tf.Tensor:
    """The left factors of `Stack.of_products`. Ask for them before a loop, to form them once."""
    data = H.laid_out(H.layout if bands.size == 1 else Layout.FIRST).operator().data
    size, inner = H.columns // users, _inner(data)
    data = tf.reshape(data, [-1, bands.size, 2 * H.rows, 2, users, size * inner])
    data = tf.reshape(
        tf.transpose(data, [0, 4, 1, 3, 2, 5]), [-1, 2 * bands.size, 2 * H.rows, size, inner]
    )
    data = tf.transpose(data, [0, 1, 3, 2, 4])
    return stored_in_order(tf.reshape(data, [-1, 2 * bands.size * size, 2 * H.rows, inner]))


def reshaped(x: Matrix, rows: int) -> Matrix:
    """The entries of a real matrix in the same order, in so many rows."""
    return x.holding(kernels.reshaped(x.data, rows, x.rows * x.columns // rows), x._settled)


def beside(parts: Sequence[Matrix]) -> Matrix:
    """Matrices side by side. One of them must have the batch."""
    return _concatenated(parts, kernels.COLUMNS)


def above(parts: Sequence[Matrix]) -> Matrix:
    """Real matrices one above the other."""
    return _concatenated(parts, kernels.ROWS)


def _concatenated(parts: Sequence[Matrix], axis: int) -> Matrix:
    first = next((x for x in parts if x.layout is not Layout.SHARED), parts[0])
    if len(parts) == 1:
        return first
    zero = tf.zeros_like(first.data[:, :1, :1])
    if first.layout is Layout.SAMPLED:
        zero = sum(tf.zeros_like(x.data[:, :1, :1]) for x in parts)
    spreads = (Layout.SHARED, Layout.SAMPLED)
    data = [x.data + zero if x.layout in spreads else x.like(first).data for x in parts]
    return first.holding(tf.concat(data, axis))


def _times_transposed(a: Matrix, b: Matrix) -> Matrix:
    product = kernels.real_matmul(a.settle().data, b.settle().data, a.lanes, transpose_b=True)
    return a.holding(product).settle()


def _sides(x: Matrix) -> tuple[int, int]:
    return x.rows, x.columns


def _inner(data: tf.Tensor) -> tf.Tensor | int:
    return data.shape[-1] or tf.shape(data)[-1]
