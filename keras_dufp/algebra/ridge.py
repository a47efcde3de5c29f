"""Solves with `F F^H + D`, in the form that the sizes and the structure of D make cheapest."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import groups
from keras_dufp.algebra.block_diagonal import BlockDiagonal
from keras_dufp.algebra.entrywise import maximum, zeros_like
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.inverse import loaded_inverse, loaded_solve
from keras_dufp.algebra.matrix import Matrix, eye
from keras_dufp.algebra.split import hermitian_blocks, own_products

# Of a diagonal entry, times the root of the size. Under it, rounding can leave A indefinite.
_LEAST_LOAD = {tf.float32: 5e-7, tf.float64: 1e-14}


class Ridge(NamedTuple):
    """A positive definite matrix: a diagonal one, plus any other."""

    diagonal: Matrix  # [L, 1], or [1, 1] for a multiple of the identity
    dense: Matrix | None = None  # [L, L]

    def __matmul__(self, V: Matrix) -> Matrix:
        return V * self.diagonal if self.dense is None else V * self.diagonal + self.dense @ V


def solve(F: Matrix, D: Ridge, T: Matrix | None = None) -> Matrix:
    """`(F F^H + D)^-1 F T`; by default T is the identity."""
    if is_thin(F, D):
        weighted, inverse, _ = _woodbury(F, D)
        return weighted @ (inverse if T is None else inverse @ T)
    return solve_for(F @ F.adjoint, D, F if T is None else F @ T)


def solve_for(A: Matrix, D: Ridge, B: Matrix) -> Matrix:
    """`(A + D)^-1 B`, for a positive semidefinite A."""
    A = (A if D.dense is None else A + D.dense).small
    return loaded_solve(A, _limited(A, D.diagonal.T), B)


def inverse(A: Matrix, least: Matrix) -> Matrix:
    """Of a matrix that is known to be at least `diag(least)`, for a column `least`."""
    A = (A - eye(A.rows, A.dtype) * least).small
    return loaded_inverse(A, _limited(A, least.T))


def solve_with_gains(F: Matrix, D: Ridge, size: int) -> tuple[Matrix, BlockDiagonal]:
    """`X = solve(F, D)`, and the diagonal blocks of `F^H X` of that size."""
    if not is_thin(F, D):
        return (X := solve(F, D)), own_products(F, X, size)
    weighted, inverse, load = _woodbury(F, D)
    return weighted @ inverse, hermitian_blocks(eye(F.columns, F.dtype) - inverse * load.T, size)


def solve_in_span(H: Matrix, u: BlockDiagonal, D: Ridge) -> Matrix:
    """`solve(H @ u, D)` for a number D. Only the Gram matrix of H is needed."""
    gram = (u.adjoint @ (H.adjoint @ H).small @ u).small
    return H @ (u @ loaded_inverse(gram, _limited(gram, D.diagonal)))


def solve_by_rows(F: Matrix, D: Ridge, T: Matrix | None, count: int) -> Matrix:
    """`solve` for each of `count` equal groups of rows alone."""
    diagonal, dense = _whole_diagonal(F, D), D.dense and groups.diagonal_bands(D.dense, count)
    part = Ridge(groups.bands(diagonal, count), dense)
    each = solve(groups.bands(F, count), part, T and groups.copies(T, count))
    return groups.joined_bands(each, count).like(F)


def solve_by_columns(F: Matrix, D: Ridge, T: Matrix | None, mask: Matrix) -> Matrix:
    """`solve` in which the k-th group of columns has only the groups of rows in `mask[:, k]`."""
    count = mask.columns
    usable = widened(groups.bands(mask.T, count), F.rows).T
    dense = D.dense and groups.copies(D.dense, count) * usable * usable.T
    part = Ridge(groups.copies(_whole_diagonal(F, D), count), dense)
    each = solve(groups.copies(F, count) * usable, part, T and groups.copies(T, count))
    own = groups.bands(eye(count, F.dtype) + zeros_like(mask[:1, :]), count)
    return groups.summed_copies(each * widened(own, each.columns), count).like(F)


def _whole_diagonal(F: Matrix, D: Ridge) -> Matrix:
    return D.diagonal + zeros_like(F[:, :1].real)


def is_thin(F: Matrix, D: Ridge) -> bool:
    """Whether Woodbury's identity makes the system smaller."""
    return D.dense is None and F.rows > F.columns


def _woodbury(F: Matrix, D: Ridge) -> tuple[Matrix, Matrix, Matrix]:
    """`D^-1 F`, `(F^H D^-1 F + load)^-1`, and that load, which is 1 unless rounding needs more."""
    weighted = F / D.diagonal
    gram = (F.adjoint @ weighted).small
    load = _limited(gram, 1.0)
    return weighted, loaded_inverse(gram, load), load


def _limited(gram: Matrix, load: Matrix | float) -> Matrix:
    return maximum(gram.diagonal.real * (_LEAST_LOAD[gram.dtype] * gram.rows**0.5), load)
