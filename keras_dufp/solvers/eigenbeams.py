"""Each user's strongest directions over a group of bands, by subspace iteration."""

import tensorflow as tf

from keras_dufp.algebra import Bands, BlockDiagonal, Blocks, Diagonal, Matrix
from keras_dufp.algebra.eigen import eigenvectors
from keras_dufp.algebra.entrywise import maximum, over, root
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.split import hermitian_blocks, own_blocks
from keras_dufp.downlink import multipliers
from keras_dufp.downlink.limits import leading, unit_columns
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.quadratic import maximiser

# Convergence is slow only between eigenvalues so close that the choice hardly matters.
ITERATIONS = 24
# Of a user's gain. What rounding leaves of a direction that it does not have gets no stream.
_LEAST_STRENGTH = 1e-6


def receivers(link: Link) -> BlockDiagonal:
    """In each band, a user's strongest singular directions: one for each of its streams."""
    on = over(link.weights, 0)
    if link.streams is None:
        return Diagonal(on)
    own = Blocks.of(link.H.adjoint @ link.H, link.user_antennas)
    vectors = eigenvectors(own)
    strength = (vectors.adjoint @ own @ vectors).diagonal
    exists = over(strength - _LEAST_STRENGTH * link.each_stream(own.trace), 0)
    return vectors.scaled(link.bands.spread(link.streams) * exists) * on


def eigenbeams(link: Link, iterations: int = ITERATIONS) -> Matrix:
    """The leading eigenvectors of `R_k = sum_f H_fk H_fk^H`, `[L, K N]`.

    The iteration starts from the band in which the user is strongest.
    """
    bands, on = link.bands, over(link.weights, 0)
    first = bands.sums(link.H @ (receivers(link) * bands.first_greatest(link.gain * on)))

    def multiply(_: tf.Tensor, V: Matrix) -> Matrix:
        return _orthonormal(link, correlated(link, V))

    return repeat(iterations if bands.size > 1 else 0, multiply, unit_columns(first))


def correlated(link: Link, V: Matrix) -> Matrix:
    """`R_k V_k` for the users who are on."""
    return link.bands.sums(link.H @ (_own(link, V) * over(link.weights, 0)))


def least_leakage(link: Link, V: Matrix, loads: Matrix, iterations: int = ITERATIONS) -> Matrix:
    """The leading eigenvectors of `(sum_j loads_j R_j + D)^-1 R_k`, from V.

    They have the most signal over leakage and noise (Sadek, Tarighat and Sayed 2007).
    """
    u = Diagonal(link.each_stream(root(loads)))
    D = multipliers.ridge(link, loads * link.user_antennas, multipliers.uniform(link))

    def multiply(_: tf.Tensor, V: Matrix) -> Matrix:
        return _orthonormal(link, maximiser(link, u, D, _own(link, V).adjoint))

    return repeat(iterations, multiply, V)


def strengths(link: Link, V: Matrix) -> Matrix:
    """The mean power at which each column's own user hears it in a group's bands, `[1, K N]`."""
    heard_at_all = link.bands.sums(over(link.gain.row_sums))
    return link.bands.sums(_own(link, V).column_power) / maximum(heard_at_all, 1)


def strongest(link: Link, strength: Matrix) -> Matrix:
    """1 for the `total_streams` columns of greatest weight times SNR."""
    if link.total_streams is None:
        return over(strength)
    worth = link.bands.sums(link.weights / (1 + link.error_variance))
    return over(strength) * leading(strength * link.each_stream(worth), link.total_streams)


def narrowband(link: Link, selects: bool = True) -> Link:
    """Each group as one band, whose channels are the eigenbeams at their strength.

    If it `selects`, only the `strongest` of them are left.
    """
    V = eigenbeams(link)
    strength = strengths(link, V)

    def mean(x: Matrix) -> Matrix:
        return link.bands.sums(x) / link.bands.size

    return link._replace(
        H=V * (root(strength) * strongest(link, strength) if selects else root(strength)),
        weights=mean(link.weights),
        error_variance=mean(link.error_variance),
        error_profile=link.error_profile and mean(link.error_profile),
        error_covariance=link.error_covariance and mean(link.error_covariance),
        max_rate=None,
        root_noise=mean(link.root_noise),
        structure=link.structure._replace(is_carrier=False),
        bands=Bands(),
    )


def _own(link: Link, V: Matrix) -> BlockDiagonal:
    return own_blocks(link.responses(V), link.user_antennas)


def _orthonormal(link: Link, V: Matrix) -> Matrix:
    """Gram-Schmidt within each user's columns, so the first tends to the strongest direction."""
    V = unit_columns(V)
    if link.user_antennas == 1:
        return V
    overlap = hermitian_blocks(V.adjoint @ V, link.user_antennas)
    return V @ (overlap + _LEAST_STRENGTH).inverse_root.adjoint
