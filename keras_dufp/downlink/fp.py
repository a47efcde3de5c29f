"""Fractional programming (Shen and Yu 2018): the auxiliary variables, and their quadratic.

For fixed g and u the objective is `2 Re tr(B^H V) - tr(V^H A V)`, with
`A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k`. Where bands share a
precoder, A and B are their sums over the group.
"""

from typing import NamedTuple

from keras_dufp.algebra import BlockDiagonal, Matrix
from keras_dufp.algebra.eigen import eigenbasis, eigenvalues
from keras_dufp.algebra.entrywise import exp, log2_1p, minimum, root
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.split import split
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.rates import Reception, reception

# In bit/s/Hz. The slope is a half at this margin over the cap, since errors spread the rate, and
# it falls no further beyond the greatest excess.
_CAP_MARGIN, _CAP_SHARPNESS, _GREATEST_EXCESS = 0.5, 2.0, 5.0


class Auxiliaries(NamedTuple):
    """g and u, with the factors in `A = H curvature H^H` and `B = H target`."""

    g: BlockDiagonal
    u: BlockDiagonal
    curvature: BlockDiagonal
    target: BlockDiagonal


def receive(link: Link, V: Matrix, noise: Matrix | float = 1.0) -> Reception:
    """What the users hear of V in each band. Its SINR is the optimal g (eq. 11)."""
    return reception(*split(link.responses(V), link.user_antennas), noise)


def receivers(heard: Reception, weights: Matrix) -> BlockDiagonal:
    """`u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)` (eq. 10).

    It uses `S_k + I_k = (1 + g_k) I_k`, which in blocks keeps the weak streams exact.
    """
    return heard.interference.solve(heard.own) @ (1 + heard.g).inverse_root.adjoint * root(weights)


def amplitudes(g: BlockDiagonal, weights: Matrix) -> BlockDiagonal:
    """`sqrt(w_k (1 + g_k))`; in blocks, its Cholesky factor."""
    return (1 + g).root * root(weights)


def capped_factors(
    heard: Reception, weights: Matrix, max_rate: Matrix
) -> tuple[BlockDiagonal, BlockDiagonal]:
    """`receivers` and `amplitudes`, with each stream's weight times the slope of a softened cap."""
    basis = eigenbasis(heard.g)
    g = eigenvalues(heard.g, basis)
    max_rate = widened(max_rate, g.columns)
    excess = minimum(log2_1p(g) - max_rate - _CAP_MARGIN, _GREATEST_EXCESS)
    slope, rotated = 1 / (1 + exp(_CAP_SHARPNESS * excess)), basis * root(weights)
    u = (heard.interference.solve(heard.own) @ rotated).scaled(root(slope / (1 + g)))
    return u, rotated.scaled(root(slope * (1 + g)))


def auxiliaries(g: BlockDiagonal, u: BlockDiagonal, weights: Matrix) -> Auxiliaries:
    return Auxiliaries(g, u, u.gram, u @ amplitudes(g, weights).adjoint)


def optimal_auxiliaries(link: Link, V: Matrix, noise: Matrix | float = 1.0) -> Auxiliaries:
    """g, and then u."""
    heard = receive(link, V, noise)
    return auxiliaries(heard.g, receivers(heard, link.weights), link.weights)


def ascent(link: Link, at: Auxiliaries, V: Matrix) -> Matrix:
    """`B - A V`, half the gradient (eq. 15), without forming the L x L matrix A."""
    return link.bands.sums(link.H @ (at.target.dense - at.curvature @ link.responses(V)))


def curved(link: Link, at: Auxiliaries, V: Matrix) -> Matrix:
    """`A V`."""
    return link.bands.sums(link.H @ (at.curvature @ link.responses(V)))
