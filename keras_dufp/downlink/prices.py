"""One Lagrange multiplier for each power limit, and the quadratic that they complete.

At a stationary point the multipliers, times their limits, add up to the load of the noise. So only
each limit's share of that sum has to be found. It is called the limit's `spend` here.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import clip, exp, inverse_root, log, maximum, zeros_like
from keras_dufp.algebra.groups import widened
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.projection import usage

# A row for each of the link's kinds of limit.
Spend = tuple[Matrix, ...]

# Of its first value. A limit that is slack would lose its price, and leave A so near to
# singular that the least load of a solve would take the place of all prices.
_LEAST_SPEND = {tf.float32: 0.03, tf.float64: 1e-6}


class Ridge(NamedTuple):
    """D in `A = H curvature H^H + D`: the errors' load and the multipliers."""

    diagonal: Matrix  # [L, 1], or [1, 1] for a multiple of the identity
    dense: Matrix | None = None  # [L, L]

    def __matmul__(self, V: Any) -> Any:
        return V * self.diagonal if self.dense is None else V * self.diagonal + self.dense @ V


def equal_prices(link: Link) -> Spend:
    """The spend at which power costs the same at every antenna."""
    return _normalised([limit + zeros_like(link.root_power) for limit in link.limits])


def of_antennas(link: Link, spend: Spend) -> Matrix:
    """The price of power at each antenna, as a column."""
    return _total(
        widened(x / limit, link.H.rows) for x, limit in zip(spend, link.limits, strict=True)
    ).T


def ridge(link: Link, loads: Matrix, spend: Spend, caution: Any = 1.0) -> Ridge:
    """D for the loads `|u_k|^2`, `[1, K]`. `caution` scales the errors' part."""
    diagonal = of_antennas(link, spend) * (loads.row_sums + 1e-15)
    errors = error_load(link, loads * caution)
    return Ridge(diagonal, errors) if errors.is_complex else Ridge(diagonal + errors)


def settle(link: Link, V: Any, spend: Spend, pace: Any = 0.75) -> tuple[Any, Spend]:
    """V at its level, and the next spend."""
    scale, spend = repriced(link, V, spend, pace)
    return V * scale, spend


def repriced(link: Link, V: Any, spend: Spend, pace: Any) -> tuple[Matrix, Spend]:
    """The factor at which V uses its limits in full on average, and the next spend.

    Limits that are used more than the rest get dearer.
    """
    used = [usage(V, limit) for limit in link.limits]
    scale = inverse_root(_total(x.dot(y) for x, y in zip(spend, used, strict=True)))
    if link.has_one_limit:
        return scale, spend
    following = [
        maximum(x * exp(log(clip(y * scale.abs2, 0.25, 4)) * pace), first * _LEAST_SPEND[x.dtype])
        for x, y, first in zip(spend, used, equal_prices(link), strict=True)
    ]
    return scale, _normalised(following)


def _total(terms: Any) -> Matrix:
    first, *rest = terms
    return sum(rest, first)


def _normalised(rows: list[Matrix]) -> Spend:
    total = _total(row.row_sums for row in rows)
    return tuple(row / total for row in rows)
