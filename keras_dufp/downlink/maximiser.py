"""`A^-1 F` for `A = F F^H + D`, where each user's columns may use only the sites that serve it."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra import Matrix, eye, groups
from keras_dufp.algebra.entrywise import maximum, zeros_like
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.inverse import loaded_inverse, loaded_solve
from keras_dufp.algebra.split import hermitian_blocks, own_products
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.prices import Ridge

# Of a diagonal entry, times the root of the size. Under it, rounding can leave A indefinite.
_LEAST_LOAD = {tf.float32: 5e-7, tf.float64: 1e-14}


def beams(link: Link, u: Any, D: Ridge) -> Any:
    """`[L, K N]`, for `F = H u`."""
    if link.is_textbook and link.H.rows > link.H.columns:
        # D is a number, and L drops out.
        gram = (u.adjoint @ (link.H.adjoint @ link.H).small @ u).small
        return link.H @ (u @ loaded_inverse(gram, _limited(gram, D.diagonal)))
    F = link.H @ u
    if link.serving is None:
        return _solve(F, D)
    sites, users = link.serving.rows, link.serving.columns
    diagonal = D.diagonal + zeros_like(F[:, :1].real)
    if link.is_exclusive:
        # No user has two sites, so each site has a small problem of its own.
        dense = D.dense and groups.diagonal_bands(D.dense, sites)
        each = _solve(groups.bands(F, sites), Ridge(groups.bands(diagonal, sites), dense))
        return groups.joined_bands(each, sites).like(F) * link.allowed

    # Each user has a problem of its own, without the antennas that it may not use.
    usable = widened(groups.bands(link.serving.T, users), F.rows).T
    dense = D.dense and groups.copies(D.dense, users) * usable * usable.T
    each = _solve(groups.copies(F, users) * usable, Ridge(groups.copies(diagonal, users), dense))
    own = groups.bands(eye(users, F.dtype) + zeros_like(link.weights), users)
    return groups.summed_copies(each * widened(own, F.columns), users).like(F) * link.allowed


def beams_and_gains(link: Link, u: Any, D: Ridge) -> tuple[Matrix, Any]:
    """`beams`, and each user's block of `F^H A^-1 F`."""
    F = link.H @ u
    if link.serving is None and _is_thin(F, D):
        directions, gains = _woodbury(F, D)
        return directions, hermitian_blocks(gains, link.user_antennas)
    directions = beams(link, u, D)
    return directions, own_products(F, directions, link.user_antennas)


def _solve(F: Matrix, D: Ridge) -> Matrix:
    if _is_thin(F, D):
        return _woodbury(F, D)[0]
    A = F @ F.adjoint
    A = (A if D.dense is None else A + D.dense).small
    return loaded_solve(A, _limited(A, D.diagonal.T), F)


def _is_thin(F: Matrix, D: Ridge) -> bool:
    return D.dense is None and F.rows > F.columns


def _woodbury(F: Matrix, D: Ridge) -> tuple[Matrix, Matrix]:
    """`A^-1 F` and `F^H A^-1 F`, with no L x L matrix."""
    weighted = F / D.diagonal
    gram = (F.adjoint @ weighted).small
    load = _limited(gram, 1.0)
    inverse = loaded_inverse(gram, load)
    return weighted @ inverse, eye(F.columns, F.dtype) - inverse * load.T


def _limited(gram: Matrix, load: Matrix | float) -> Matrix:
    return maximum(gram.diagonal.real * (_LEAST_LOAD[gram.dtype] * gram.rows**0.5), load)
