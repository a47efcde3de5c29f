"""Each user's rate as a smooth function of V, with its gradient.

A user decodes its private streams, and before them any common stream (Joudeh and Clerckx 2016).
Let `I_k` and `T_k` be the covariances of what it hears without and with its own signal, and let
`W_k = I_k^-1 - T_k^-1`. The rate is `log det T_k - log det I_k`, and its gradient is
`H_k c_k - tr(W_k) C_k V`. Here `c_k` is `T_k^-1 H_k^H V` in the user's own columns, and
`-W_k H_k^H V` in those that it suffers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_dufp.algebra import BlockDiagonal, Diagonal, Matrix, constant
from keras_dufp.algebra.eigen import eigenbasis, eigenvalues
from keras_dufp.algebra.entrywise import log2_1p, maximum, minimum, root, rsqrt, zeros_like
from keras_dufp.algebra.groups import group_sums
from keras_dufp.algebra.split import split
from keras_dufp.algebra.stacks import Stack, beside
from keras_dufp.downlink import errors
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.rates import Reception, reception

LN2 = math.log(2)
# In bit/s/Hz: no rate comes near it, and its square still leaves digits for one.
_NO_CAP = 1e3


class Caution(NamedTuple):
    """How the errors and `max_rate` count."""

    foreign: float = 1.0  # The share of the errors in other beams that counts as noise
    own: float = 0.0  # The same for a user's own beams, whose errors only make its signal vary
    margin: float = 0.0  # In bit/s/Hz over `max_rate`, where errors are all of the interference
    softness: Any = None  # Of the cap's corner, as a share of it. With None, there is no cap
    gamma: float = 0.05  # The outage probability of floors


class Columns(NamedTuple):
    """1 for the columns of V that each user decodes, and for those that it suffers, `[K, C]`."""

    own: np.ndarray
    foreign: np.ndarray


class Decoding(NamedTuple):
    """In each band."""

    columns: Columns
    heard: Reception
    responses: Matrix  # H^H V
    rates: Matrix  # [1, K], in bit/s/Hz
    u: BlockDiagonal  # W = u u^H
    gain: BlockDiagonal  # The own part of c
    # For each stream: what its rate gains in nats from the logarithm of its power, and how much
    # `max_rate` bends that.
    benefit: Matrix
    bend: Matrix | None
    stiff: BlockDiagonal  # u, and more near `max_rate`, whose corner also bends what others do

    @property
    def own_part(self) -> Matrix:
        """Of c."""
        if self.responses.rows == self.responses.columns:
            return self.gain.dense
        return self.gain.entries.T * self.mask(self.columns.own)

    @property
    def foreign_part(self) -> Matrix:
        return -(self.u.gram @ self.responses) * self.mask(self.columns.foreign)

    def mask(self, of_users: np.ndarray) -> Matrix:
        """With a row for each receive antenna."""
        size = self.responses.rows // len(of_users)
        return constant(of_users.repeat(size, 0), self.responses.dtype)


class Softened(NamedTuple):
    value: Matrix
    slope: Matrix
    bend: Matrix  # Of a parabola that stays under it, so no Newton step jumps over the corner


def soft_minimum(x: Matrix, bound: Matrix, softness: Any) -> Softened:
    """`min(x, bound)` for positive x, with a hyperbola for its corner. It is 0 at 0."""
    bound = minimum(bound, _NO_CAP)
    corner, gap = (minimum(bound, 2) * softness).abs2 + 1e-12, bound - x
    length = root(gap.abs2 + corner)
    # These forms do not cancel on either side of the corner.
    excess = corner / (length + maximum(gap, -gap))
    over_zero = corner / (root(bound.abs2 + corner) + bound)
    value = maximum(minimum(x, bound) + (over_zero - excess) / 2, 0)
    return Softened(value, (maximum(gap, 0) + excess / 2) / length, 0.5 / length)


def decodings(link: Link, V: Matrix, caution: Caution) -> list[Decoding]:
    """That of the private streams, and then that of any common stream."""
    count, Y = link.H.columns, link.responses(V)
    is_own = np.eye(link.users, link.users + V.columns - count).repeat(link.user_antennas, 1)
    is_common = np.arange(V.columns) >= count + np.zeros((link.users, 1))
    private, common = (
        Columns(is_own, 1 - is_own - is_common),
        Columns(1.0 * is_common, 1.0 - is_common),
    )

    own, foreign = errors.strays(link, V if V.columns == count else V[:, :count])
    signal, others = split(Y if V.columns == count else Y[:, :count], link.user_antennas)

    def decoded(
        columns: Columns, signal: BlockDiagonal, others: BlockDiagonal, *strays: Matrix
    ) -> Decoding:
        stray = caution.own * strays[0] + caution.foreign * strays[1]
        return _decoding(link, columns, reception(signal, others, 1 + stray), Y, stray, caution)

    found = [decoded(private, signal, others, own, foreign)]
    if V.columns > count:
        strays = errors.stray_power(link, V[:, count]), own + foreign
        found.append(decoded(common, Diagonal(Y[:, count].T), others + signal.gram, *strays))
    return found


def stray_weights(columns: Columns, caution: Caution) -> np.ndarray:
    return caution.own * columns.own + caution.foreign * columns.foreign


def _decoding(
    link: Link, columns: Columns, heard: Reception, Y: Matrix, stray: Matrix, caution: Caution
) -> Decoding:
    """It uses `T^-1 own = I^-1 own (1 + g)^-1`, which keeps a user's weak streams exact."""
    rates, shrink, bend = heard.rates(), (1 + heard.g).inverse_root.adjoint, None
    whitened, stiff = heard.interference.solve(heard.own), None
    if link.max_rate is not None and caution.softness is not None:
        basis = eigenbasis(heard.g)
        g = eigenvalues(heard.g, basis)
        spread = caution.margin * stray * link.user_antennas / heard.interference.trace
        capped = soft_minimum(
            log2_1p(g), link.each_stream(link.max_rate + spread), caution.softness
        )
        rates = group_sums(capped.value, link.users)
        shrink = basis.scaled(root(capped.slope) * rsqrt(1 + g))
        stiff = whitened @ basis.scaled(root(capped.slope + capped.bend) * rsqrt(1 + g))
        bend = basis.scaled(root(capped.bend / LN2) * (g / (1 + g))).gram.diagonal
    u = whitened @ shrink
    benefit = (shrink.gram @ heard.g).diagonal
    return Decoding(columns, heard, Y, rates, u, u @ shrink.adjoint, benefit, bend, stiff or u)


def in_columns(decoding: Decoding, row: Matrix) -> Matrix:
    """A value for each stream that is decoded, summed for each column of V."""
    if decoding.responses.rows == decoding.responses.columns:
        return row
    if decoding.columns.own[0, -1]:
        return beside([zeros_like(row), row.row_sums])
    return beside([row, zeros_like(row[:, :1])])


def gradients(
    link: Link, V: Matrix, decoding: Decoding, caution: Caution, prices: Matrix | None = None
) -> Stack:
    """Of each user's mean rate in bit/s/Hz; or of their sum at each band's `prices` a nat."""
    share = link.presence / LN2 if prices is None else prices
    c = (decoding.own_part + decoding.foreign_part) * link.each_stream(share).T
    weights = constant(-stray_weights(decoding.columns, caution), V.dtype)
    of_errors = errors.gradients(
        link, V, decoding.u.gram.trace * share, weights, prices is not None
    )
    if prices is None:
        return Stack.of_products(link.H, c, link.users, link.bands).plus(of_errors)
    return Stack.of(link.bands.side_by_side(link.H) @ link.bands.stacked(c)).like(V).plus(of_errors)
