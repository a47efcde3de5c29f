"""Between a batch of a carrier's bands and the shorter batch of its groups of bands."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.kernels import ROWS, real_matmul, summed
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix, in_order, pack
from keras_dufp.algebra.storage import remembered
from keras_dufp.algebra.tracing import stored

Nest = TypeVar("Nest")


class Bands(NamedTuple):
    """A carrier has `length` bands in groups of `size`. A short last group is filled up.

    With the defaults each matrix is a problem of its own, and no method does anything.
    """

    length: int = 1
    size: int = 1

    @property
    def groups(self) -> int:
        return -(-self.length // self.size)

    @property
    def padded_length(self) -> int:
        return self.groups * self.size

    def padded(self, x: tf.Tensor, fill: float | None) -> tf.Tensor:
        """`[n F, ...]` with whole groups, filled up with a number or else with the last band."""
        if self.length == self.padded_length:
            return x
        rest, places = x.shape[1:], np.arange(self.padded_length, dtype=np.int32)
        x = tf.gather(
            tf.reshape(x, [-1, self.length, *rest]), places.clip(0, self.length - 1), axis=1
        )
        if fill is not None:
            is_real = (places < self.length).reshape(-1, *[1] * len(rest))
            x = tf.where(is_real, x, tf.constant(fill, x.dtype))
        return tf.reshape(x, [-1, *rest])

    def least(self, x: tf.Tensor) -> tf.Tensor:
        """The least entries of each group, from what `padded` gives."""
        return (
            x if self.size == 1 else tf.reduce_min(tf.reshape(x, [-1, self.size, *x.shape[1:]]), 1)
        )

    def pack(self, x: tf.Tensor, like: Matrix) -> Matrix:
        """The bands of `[..., F, rows, columns]`."""
        return pack(self.padded(tf.reshape(x, [-1, *x.shape[-2:]]), 0.0), like=like)

    def packed_means(self, x: tf.Tensor, like: Matrix) -> Matrix:
        """The mean of each group of `[..., F, rows, columns]`."""
        if self.size == 1:
            return pack(x, like=like)
        sums = self.sums(self.pack(x, like))
        counts = np.minimum(self.length - self.size * np.arange(self.groups), self.size)
        return across(sums, self.groups, lambda x: x / tf.constant(counts[:, None], x.dtype))

    def unpack(self, x: Matrix, batch_shape: tf.Tensor) -> tf.Tensor:
        """The inverse of `pack`."""
        if self.length < self.padded_length:
            x = across(x, self.padded_length, lambda x: x[:, : self.length])
        return x.unpack(batch_shape)

    def spread(self, x: Matrix) -> Matrix:
        """Each group's matrix, for each of its bands."""
        return x if self.size == 1 else across(x, 1, lambda x: tf.tile(x, [1, self.size, 1]))

    def sums(self, x: Matrix) -> Matrix:
        """Over the bands of each group."""
        if self.size == 1:
            return x
        x = across(x, self.size, lambda x: summed(stored(x)[..., None], None, ROWS, lanes=False))
        return x.settle()

    def maxima(self, x: Matrix) -> Matrix:
        return x if self.size == 1 else across(x, self.size, lambda x: tf.reduce_max(x, 1))

    def first_greatest(self, x: Matrix) -> Matrix:
        """For each real entry, 1 in the first of a group's bands where it is greatest, else 0."""

        def marked(x: tf.Tensor) -> tf.Tensor:
            ranks = tf.constant(np.arange(self.size, 0, -1)[:, None], x.dtype)
            tied = tf.cast(x >= tf.reduce_max(x, 1, keepdims=True), x.dtype) * ranks
            return tf.cast(tied >= tf.reduce_max(tied, 1, keepdims=True), x.dtype)

        return across(x.settle(), self.size, marked)

    def adjoint_product(self, H: Matrix, V: Matrix) -> Matrix:
        """`H^H V` for each band's H and its group's V."""
        return H.adjoint @ V if self.size == 1 else _adjoint_product(V, H, self)

    def means(self, x: tf.Tensor, rows: int) -> tf.Tensor:
        """Over each carrier's own bands, for a tensor with so many rows for each band."""
        by_band = tf.reshape(x, [-1, self.padded_length, rows, x.shape[-1]])
        return tf.reshape(tf.reduce_mean(by_band[:, : self.length], 1), [-1, x.shape[-1]])

    def over_carrier(self, x: Matrix, reduction: Callable = tf.reduce_sum) -> Matrix:
        """For each band, the sum over all bands of its carrier, or another reduction."""
        return _reduced_in_place(x, self.padded_length, reduction)

    def over_groups(self, x: Matrix, reduction: Callable = tf.reduce_sum) -> Matrix:
        """The same for a matrix for each group."""
        return _reduced_in_place(x, self.groups, reduction)

    def for_each_group(self, values: tf.Tensor, like: Matrix) -> Matrix:
        """A number for each group of a carrier, as `[1, 1]` matrices in the batch of `like`."""
        column = tf.cast(values, like.dtype)[:, None]
        return across(like[:1, :1], self.groups, lambda x: tf.zeros_like(x) + column)

    def one_group(self, nest: Nest, index: tf.Tensor, carriers: int, count: int) -> Nest:
        """`count` copies of one group of each carrier, from matrices of bands or of groups."""

        def taken(x: Any) -> Any:
            if not isinstance(x, Matrix) or x.layout is Layout.SHARED:
                return x
            by_group = tf.reshape(x.laid_out(Layout.FIRST).data, [carriers, self.groups, -1])
            data = tf.tile(tf.gather(by_group, index, axis=1), [1, count])
            return Matrix(tf.reshape(data, [-1, *x.data.shape[1:3], 1]), Layout.FIRST, x.is_complex)

        return tf.nest.map_structure(taken, nest)

    def side_by_side(self, x: Matrix) -> Matrix:
        """A group's matrices as one, `[rows, size * columns]`."""
        return x if self.size == 1 else _side_by_side(x, self.size)

    def stacked(self, x: Matrix) -> Matrix:
        """A group's matrices one above the other, `[size * rows, columns]`."""
        if self.size == 1:
            return x
        parts, entries = 1 + x.is_complex, x.rows * x.columns
        data = tf.reshape(x.laid_out(Layout.FIRST).data, [-1, self.size, parts, entries])
        shape = [-1, parts * self.size * x.rows, x.columns, 1]
        return Matrix(
            tf.reshape(tf.transpose(data, [0, 2, 1, 3]), shape), Layout.FIRST, x.is_complex
        )


@remembered
def _side_by_side(x: Matrix, size: int) -> Matrix:
    rows = x.data.shape[1]
    data = tf.reshape(x.laid_out(Layout.FIRST).data, [-1, size, rows, x.columns])
    data = tf.reshape(tf.transpose(data, [0, 2, 1, 3]), [-1, rows, size * x.columns, 1])
    return Matrix(data, Layout.FIRST, x.is_complex)


@remembered
def _adjoint_product(V: Matrix, H: Matrix, bands: Bands) -> Matrix:
    """One product for each group, with its bands' rows one above the other."""
    rows = tf.reshape(_transposed(H).data, [-1, bands.size * H.columns, 2 * H.rows, 1])
    real, imag = (x.data for x in V.laid_out(Layout.FIRST).settle().parts())
    right = stored(tf.concat([tf.concat([real, imag], 1), tf.concat([imag, -real], 1)], 2))
    product = tf.reshape(
        stored(real_matmul(rows, right, lanes=False)), [-1, H.columns, 2, V.columns]
    )
    data = tf.reshape(tf.transpose(product, [0, 2, 1, 3]), [-1, 2 * H.columns, V.columns, 1])
    return Matrix(data, Layout.FIRST, True).settle()


@remembered
def _transposed(H: Matrix) -> Matrix:
    """`[Re H^T, Im H^T]`."""
    return in_order(Matrix(tf.transpose(H.laid_out(Layout.FIRST).data, [0, 2, 1, 3]), Layout.FIRST))


def _reduced_in_place(x: Matrix, count: int, reduction: Callable) -> Matrix:
    if count == 1:
        return x
    return across(x, count, lambda x: tf.tile(reduction(x, 1, keepdims=True), [1, count, 1]))


def across(x: Matrix, count: int, function: Callable[[tf.Tensor], tf.Tensor]) -> Matrix:
    """`function` of `[runs, count, entries]`, for runs of so many neighbouring matrices."""
    if x.layout is Layout.SHARED:
        return x
    sides = x.data.shape[1:3]
    runs = tf.reshape(x.laid_out(Layout.FIRST).data, [-1, count, sides.num_elements()])
    result = Matrix(tf.reshape(function(runs), [-1, *sides, 1]), Layout.FIRST, x.is_complex)
    return result.laid_out(x.layout)
