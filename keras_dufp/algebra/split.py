"""`a^H b`, split into its diagonal blocks and the power of the rest."""

from functools import reduce

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels
from keras_dufp.algebra.block_diagonal import BlockDiagonal
from keras_dufp.algebra.blocks import Blocks, block_mask
from keras_dufp.algebra.diagonal import Diagonal
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix, constant
from keras_dufp.algebra.perturbed import Perturbed
from keras_dufp.algebra.tracing import stored, stored_in_order, without_gradients

# For larger matrices, one loop over the samples is too long to compile.
_MOST_UNROLLED_ENTRIES = 36


def split(product: Matrix, size: int) -> tuple[BlockDiagonal, BlockDiagonal]:
    """The diagonal blocks of that size, and `x x^H` for the rest x of each block of rows.

    The rest is summed by itself: at high SNR, `total - own` would cancel to nothing.
    """
    if size > 1:
        return _split_blocks(product, size)
    powers = product.abs2.T
    return Diagonal(product.diagonal), _rest(powers if powers.lanes else powers.settle(), True)


def split_product(
    a: Matrix | Perturbed, b: Matrix, size: int
) -> tuple[BlockDiagonal, BlockDiagonal]:
    """`split` of `a^H b`."""
    if not isinstance(a, Perturbed):
        return split(a.adjoint @ b, size)
    if a.samples.layout is not Layout.SAMPLED:
        return split(a.dense.adjoint @ b, size)
    return split(a.adjoint_product(b), size) if size > 1 else _split_drawn(a, b)


def _split_drawn(a: Perturbed, b: Matrix) -> tuple[Diagonal, Diagonal]:
    if a.spread.is_complex or a.spread.rows > 1:
        powers = a.adjoint_product(b).abs2.T
        return _Magnitudes(powers.diagonal), _rest(powers, False)
    if without_gradients() and b.rows * b.columns <= _MOST_UNROLLED_ENTRIES:
        return _unrolled(a, b)
    _, rows, columns, count = a.samples.data.shape
    operator = tf.reshape(b.adjoint.operator().data, [-1, rows])
    change = tf.matmul(operator, tf.reshape(a.samples.data, [rows, -1]))
    change = a.samples.holding(tf.reshape(change, [-1, 2 * columns, columns, count]))
    powers = (b.adjoint @ a.centre + change * a.spread).abs2
    return _Magnitudes(powers.diagonal), _rest(powers, False)


def own_blocks(product: Matrix, size: int) -> BlockDiagonal:
    """The first part of `split`."""
    return Diagonal(product.diagonal) if size == 1 else Blocks.of(product, size)


def hermitian_blocks(x: Matrix, size: int) -> Diagonal | Blocks:
    """The diagonal blocks of a matrix, where they are known to be Hermitian."""
    return Diagonal(x.real.diagonal) if size == 1 else Blocks.of(x, size)


def own_products(a: Matrix, b: Matrix, size: int) -> Diagonal | Blocks:
    """`hermitian_blocks` of `a^H b`."""
    return Diagonal(a.column_inner(b)) if size == 1 else Blocks.of(a.adjoint @ b, size)


def _split_blocks(product: Matrix, size: int) -> tuple[Blocks, Blocks]:
    users, own = product.rows // size, Blocks.of(product, size)
    rest = product * constant(1 - block_mask(users, size), product.dtype)
    if product.layout is not Layout.SAMPLED:
        return own, Blocks.of(rest @ rest.adjoint, size)
    # There are many samples, so only the blocks are multiplied out.
    by_user = tf.transpose(
        kernels.reshaped(rest.data, 2, users, size * rest.columns), [0, 2, 1, 3, 4]
    )
    rows = rest.holding(tf.reshape(by_user, [-1, 2 * size, rest.columns, by_user.shape[-1]]))
    left, right = rows.operator().data, rows.adjoint.settle().data
    if without_gradients():
        return own, own.holding(rest.holding(kernels.unrolled_product(left, right, False, False)))
    return own, own.holding(rest.holding(kernels.real_matmul(left, right, lanes=True)))


class _Magnitudes(Diagonal):
    """A diagonal of which only the squared magnitudes were computed: a rate needs no more."""

    def __init__(self, squares: Matrix) -> None:
        self._squares = squares

    @property
    def gram(self) -> Diagonal:
        return Diagonal(self._squares)


def _rest(powers: Matrix, settled: bool) -> Diagonal:
    others = constant(1 - np.eye(powers.rows), powers.dtype).data
    rest = powers.holding(kernels.summed(powers.data, others, kernels.ROWS, powers.lanes))
    return Diagonal(rest.settle() if settled else rest)


def _unrolled(a: Perturbed, b: Matrix) -> tuple[Diagonal, Diagonal]:
    """One loop over the samples, which keeps no products in memory."""
    rows, size = 2 * b.rows, b.columns
    # Each column lists the others from its own on, so that no mask need tell them apart.
    own = np.arange(size)
    order = np.concatenate([(own[:, None] + own) % size + part for part in (0, size)])
    means = kernels.reshaped((b.adjoint @ a.centre).data, 2 * size * size)
    means = stored_in_order(tf.gather(means, order * size + own, axis=1))
    slopes = tf.gather(b.adjoint.operator().data[..., 0], order, axis=1)
    slopes = stored_in_order(slopes * a.spread.data)
    samples = tf.unstack(stored(a.samples.data), axis=1)

    squares = [
        tf.square(reduce(tf.add, map(tf.multiply, tf.split(slope, rows, -1), samples), mean))
        for mean, slope in zip(tf.unstack(means, axis=1), tf.unstack(slopes, axis=1), strict=True)
    ]
    diagonal = squares.pop(size) + squares.pop(0)
    rest = reduce(tf.add, squares or [tf.zeros_like(diagonal)])
    diagonal, rest = (Matrix(x[:, None], Layout.SAMPLED) for x in (diagonal, rest))
    return _Magnitudes(diagonal), Diagonal(rest)
