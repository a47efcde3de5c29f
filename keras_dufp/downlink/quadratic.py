"""The maximiser of the FP quadratic, which is WMMSE's update (Shi et al. 2011, eq. 12 here).

With `F = H u` and the ridge D of the errors and the multipliers, `A = F F^H + D`. Each user's
columns may use only the sites that serve it.
"""

import numpy as np

from keras_dufp.algebra import BlockDiagonal, Matrix, constant, eye, groups, ridge
from keras_dufp.algebra.blocks import block_mask
from keras_dufp.algebra.entrywise import maximum, zeros_like
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.algebra.split import own_products
from keras_dufp.algebra.stacks import Stack
from keras_dufp.downlink.link import Link


def maximiser(link: Link, u: BlockDiagonal, D: Ridge, amplitudes: BlockDiagonal) -> Matrix:
    """`V = A^-1 B` for `B = F amplitudes^H`, `[L, K N]`."""
    if link.bands.size == 1:
        return beams(link, u, D) @ amplitudes.adjoint
    bands = link.bands
    if link.serving is None and not ridge.is_thin(bands.side_by_side(link.H), D):
        return ridge.solve_for(
            _of_channels(link, u.gram), D, bands.sums(link.H @ (u @ amplitudes.adjoint))
        )
    return _solve(link, bands.side_by_side(link.H @ u), D, bands.stacked(amplitudes.adjoint.dense))


def _of_channels(link: Link, curvature: BlockDiagonal) -> Matrix:
    """`H curvature H^H`, summed over a group's bands."""
    return link.bands.side_by_side(link.H) @ link.bands.stacked(curvature @ link.H.adjoint.settle())


def matrix(link: Link, curvature: BlockDiagonal, D: Ridge) -> Matrix:
    """A itself."""
    A = _of_channels(link, curvature).like(link.H) + eye(link.H.rows, link.H.dtype) * D.diagonal
    return (A + D.dense if D.dense else A).settle()


def preconditioned(link: Link, A: Matrix, least: Matrix, J: Stack) -> tuple[Stack, Stack]:
    """Gradients without what `serving` forbids, and `A^-1` times them. `least` is D's diagonal."""
    if link.serving is None:
        return J, J.multiplied_by(ridge.inverse(A, least))
    allowed = link.served_part(zeros_like(link.bands.sums(link.H.real)) + 1)
    J = J._replace(flat=J.flat * Stack.of(allowed * constant(np.array([[1 + 1j]]), A.dtype)).flat)
    if link.structure.is_exclusive:
        sites = link.serving.rows
        apart = A * constant(block_mask(sites, A.rows // sites), A.dtype)
        return J, J.multiplied_by(ridge.inverse(apart, least))
    users, identity = link.users, eye(A.rows, A.dtype)
    usable = widened(groups.bands(link.serving.T, users), A.rows)
    each = groups.copies(A, users) * maximum(usable * usable.T, identity)
    return J, J.multiplied_by(ridge.inverse(each, groups.copies(least, users)), users)


def beams(link: Link, u: BlockDiagonal, D: Ridge) -> Matrix:
    """`A^-1 F`, `[L, K N]`, for a band with a precoder of its own."""
    if link.structure.is_textbook and link.H.rows > link.H.columns:
        return ridge.solve_in_span(link.H, u, D)
    return _solve(link, link.H @ u, D, None)


def beams_and_gains(link: Link, u: BlockDiagonal, D: Ridge) -> tuple[Matrix, BlockDiagonal]:
    """`beams`, and each user's block of `F^H A^-1 F`."""
    F = link.H @ u
    if link.serving is None:
        return ridge.solve_with_gains(F, D, link.user_antennas)
    return (X := _solve(link, F, D, None)), own_products(F, X, link.user_antennas)


def _solve(link: Link, F: Matrix, D: Ridge, T: Matrix | None) -> Matrix:
    if link.serving is None:
        return ridge.solve(F, D, T)
    if link.structure.is_exclusive:
        # No user has two sites, so each site has a small problem of its own.
        return link.served_part(ridge.solve_by_rows(F, D, T, link.serving.rows))
    return link.served_part(ridge.solve_by_columns(F, D, T, link.serving))
