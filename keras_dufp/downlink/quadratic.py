"""The maximiser of the FP quadratic, which is WMMSE's update (Shi et al. 2011, eq. 12 here).

With `F = H u` and the ridge D of the errors and the multipliers, `A = F F^H + D`. Each user's
columns may use only the sites that serve it.
"""

from keras_dufp.algebra import BlockDiagonal, Matrix, ridge
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.algebra.split import own_products
from keras_dufp.downlink.link import Link


def maximiser(link: Link, u: BlockDiagonal, D: Ridge, amplitudes: BlockDiagonal) -> Matrix:
    """`V = A^-1 B` for `B = F amplitudes^H`, `[L, K N]`."""
    if link.bands.size == 1:
        return beams(link, u, D) @ amplitudes.adjoint
    bands, H = link.bands, link.bands.side_by_side(link.H)
    if link.serving is None and not ridge.is_thin(H, D):
        A = H @ bands.stacked(u.gram @ link.H.adjoint.settle())
        return ridge.solve_for(A, D, bands.sums(link.H @ (u @ amplitudes.adjoint)))
    return _solve(link, bands.side_by_side(link.H @ u), D, bands.stacked(amplitudes.adjoint.dense))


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
