"""Eigenvectors of small Hermitian blocks, by Jacobi's rotations: every export format has them."""

import itertools
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.block_diagonal import BlockDiagonal
from keras_dufp.algebra.blocks import Blocks
from keras_dufp.algebra.diagonal import Diagonal
from keras_dufp.algebra.entrywise import inverse_root, maximum, over, root, rsqrt, zeros_like
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.matrix import Matrix, constant, eye

_SWEEPS = {tf.float32: 3, tf.float64: 6}
# Keeps the angle between two equal eigenvalues defined.
_LEAST_GAP = {tf.float32: 1e-14, tf.float64: 1e-30}


def eigenbasis(x: Any) -> BlockDiagonal:
    """`eigenvectors` of either kind of matrix."""
    return Diagonal(zeros_like(x.entries) + 1) if isinstance(x, Diagonal) else eigenvectors(x)


def eigenvalues(x: Any, basis: BlockDiagonal | None = None) -> Matrix:
    """Of positive semidefinite blocks, `[1, K N]`."""
    if isinstance(x, Diagonal):
        return x.entries
    # An eigenvalue's gradient needs none from its vector.
    basis = basis or eigenvectors(x.holding(x.each.stopped))
    return maximum((basis.adjoint @ x @ basis).diagonal, 0)


def eigenvectors(x: Blocks) -> Blocks:
    """Unitary blocks whose columns go from the greatest eigenvalue to the least."""
    size, dtype = x.size, x.each.dtype
    pairs = np.eye(size)[np.array(list(itertools.combinations(range(size), 2)))]
    units, identity = tf.constant(pairs[:, :, None, None, :, None], dtype), eye(size, dtype)

    def rotate(index: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        a, vectors = carry
        p, q = (Matrix(e, Layout.SHARED) for e in tf.unstack(tf.gather(units, index % len(pairs))))
        half_gap = a.real.diagonal.dot((p - q) / 2)
        real, imag = ((part * p.T).inner(q + zeros_like(part)) for part in (a.real, a.imag))
        coupling = real + imag * constant(np.array([[1j]]), dtype)
        radius = root(half_gap.abs2 + coupling.abs2 + _LEAST_GAP[dtype])
        # Of the two forms of the greater eigenvector, this takes the one that does not cancel.
        ordered = 1 - over(-half_gap, 0)
        first = ordered * (radius + half_gap) + (1 - ordered) * coupling
        second = ordered * coupling.adjoint + (1 - ordered) * (radius - half_gap)
        first, second = (y * rsqrt(first.abs2 + second.abs2) for y in (first, second))
        turn = (first * p.T + second * q.T) * p + (first.adjoint * q.T - second.adjoint * p.T) * q
        turn += identity * (1 - p - q)
        return turn.adjoint @ (a @ turn), vectors @ turn

    scaled = x.each * inverse_root(x.each.real.diagonal.row_sums).abs2
    count = 1 if size == 2 else len(pairs) * (_SWEEPS[dtype] + size // 8)
    return x.holding(repeat(count, rotate, (scaled, zeros_like(scaled) + identity))[1])
