"""Fractional programming: the auxiliary variables, and the quadratic that they define.

For fixed g and u the objective is `2 Re tr(B^H V) - tr(V^H A V)`, with
`A = sum_k |u_k|^2 h_k h_k^H` and `b_k = sqrt(w_k (1 + g_k)) u_k h_k`.
"""

from typing import Any, NamedTuple

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import root
from keras_dufp.downlink import rates
from keras_dufp.downlink.link import Link


class Auxiliaries(NamedTuple):
    """g and u, with the factors in `A = H curvature H^H` and `B = H target`.

    Each is a `Diagonal`, or `Blocks` of N x N.
    """

    g: Any
    u: Any
    curvature: Any
    target: Any


class Reception(NamedTuple):
    """What the users hear of a beamformer, and the optimal g (eq. 11) and u that follow."""

    own: Any
    interference: Any
    g: Any
    u: Any


def receive(link: Link, V: Any, noise: Matrix | float, weights: Matrix | None = None) -> Reception:
    """`weights` take the place of the link's."""
    own, interference = rates.reception(link.H, V, noise, link.user_antennas)
    g = rates.sinr(own, interference)
    return Reception(own, interference, g, receivers(own, interference, g, weights or link.weights))


def auxiliaries(link: Link, noise: Matrix | float = 1.0) -> tuple[Any, Any]:
    """g, and then u."""
    return receive(link, link.V, noise)[2:]


def receivers(own: Any, interference: Any, g: Any, weights: Matrix) -> Any:
    """`u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)` (eq. 10).

    It uses `S_k + I_k = (1 + g_k) I_k`, which in blocks keeps the weak streams exact.
    """
    return interference.solve(own) @ (1 + g).inverse_root.adjoint * root(weights)


def amplitudes(g: Any, weights: Matrix) -> Any:
    """`sqrt(w_k (1 + g_k))`; in blocks, its Cholesky factor."""
    return (1 + g).root * root(weights)


def with_auxiliaries(link: Link, g: Any, u: Any) -> Link:
    target = u @ amplitudes(g, link.weights).adjoint
    return link._replace(auxiliaries=Auxiliaries(g, u, u.gram, target))


def ascent(link: Link) -> Any:
    """`B - A V`, half the gradient (eq. 15), without forming the L x L matrix A."""
    _, _, curvature, target = link.auxiliaries
    return link.H @ (target.dense - curvature @ (link.H.adjoint @ link.V))
