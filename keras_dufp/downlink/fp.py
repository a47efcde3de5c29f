"""Fractional programming (Shen and Yu 2018): the auxiliary variables, and their quadratic.

For fixed g and u the objective is `2 Re tr(B^H V) - tr(V^H A V)`, with
`A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k`. Where bands share a
precoder, A and B are their sums over the group.
"""

from typing import NamedTuple

from keras_dufp.algebra import BlockDiagonal, Matrix
from keras_dufp.algebra.entrywise import root
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.rates import Reception, reception


class Auxiliaries(NamedTuple):
    """g and u, with the factors in `A = H curvature H^H` and `B = H target`."""

    g: BlockDiagonal
    u: BlockDiagonal
    curvature: BlockDiagonal
    target: BlockDiagonal


def receive(link: Link, V: Matrix, noise: Matrix | float = 1.0) -> Reception:
    """What the users hear of V in each band. Its SINR is the optimal g (eq. 11)."""
    return reception(link.H, link.bands.spread(V), noise, link.user_antennas)


def receivers(heard: Reception, weights: Matrix) -> BlockDiagonal:
    """`u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)` (eq. 10).

    It uses `S_k + I_k = (1 + g_k) I_k`, which in blocks keeps the weak streams exact.
    """
    return heard.interference.solve(heard.own) @ (1 + heard.g).inverse_root.adjoint * root(weights)


def amplitudes(g: BlockDiagonal, weights: Matrix) -> BlockDiagonal:
    """`sqrt(w_k (1 + g_k))`; in blocks, its Cholesky factor."""
    return (1 + g).root * root(weights)


def auxiliaries(g: BlockDiagonal, u: BlockDiagonal, weights: Matrix) -> Auxiliaries:
    return Auxiliaries(g, u, u.gram, u @ amplitudes(g, weights).adjoint)


def optimal_auxiliaries(link: Link, V: Matrix, noise: Matrix | float = 1.0) -> Auxiliaries:
    """g, and then u."""
    heard = receive(link, V, noise)
    return auxiliaries(heard.g, receivers(heard, link.weights), link.weights)


def ascent(link: Link, at: Auxiliaries, V: Matrix) -> Matrix:
    """`B - A V`, half the gradient (eq. 15), without forming the L x L matrix A."""
    H, bands = link.H, link.bands
    return bands.sums(H @ (at.target.dense - at.curvature @ (H.adjoint @ bands.spread(V))))


def curved(link: Link, at: Auxiliaries, V: Matrix) -> Matrix:
    """`A V`."""
    H, bands = link.H, link.bands
    return bands.sums(H @ (at.curvature @ (H.adjoint @ bands.spread(V))))
