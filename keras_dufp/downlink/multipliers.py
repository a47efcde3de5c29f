"""One Lagrange multiplier for each power limit, and the ridge that they add to A.

At a stationary point the multipliers, times their limits, add up to the load of the noise,
`sum_k |u_k|^2`. So only each limit's share of that sum has to be found, and those shares are what
is held here.
"""

from collections.abc import Iterable

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import clip, exp, inverse_root, log, maximum, zeros_like
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.limits import usage
from keras_dufp.downlink.link import TINY, Link

# A row for each of the link's kinds of limit.
Multipliers = tuple[Matrix, ...]

# The exponent of the multiplicative update, and the most that a limit's usage counts for in it.
STEP_SIZE = 0.75
_GREATEST_USAGE = 4.0
# Of its first value. A slack limit would lose its multiplier, and leave A so near to singular
# that the least load of a solve would take the place of all multipliers.
_LEAST_SHARE = {tf.float32: 0.03, tf.float64: 1e-6}


def uniform(link: Link) -> Multipliers:
    """Those at which power costs the same at every antenna."""
    return _normalised([limit + zeros_like(link.root_power) for limit in link.limits])


def of_antennas(link: Link, multipliers: Multipliers) -> Matrix:
    """The sum of the multipliers that apply to each antenna, as a column."""
    pairs = zip(multipliers, link.limits, strict=True)
    return _total(widened(share / limit, link.H.rows) for share, limit in pairs).T


def ridge(
    link: Link, loads: Matrix, multipliers: Multipliers, caution: Matrix | float = 1.0
) -> Ridge:
    """D in `A = F F^H + D`, for the loads `|u_k|^2`, `[1, K]`. `caution` scales the errors."""
    diagonal = of_antennas(link, multipliers) * (link.bands.sums(loads.row_sums) + TINY)
    errors = error_load(link, loads * caution)
    return Ridge(diagonal, errors) if errors.is_complex else Ridge(diagonal + errors)


def level(link: Link, V: Matrix, multipliers: Multipliers) -> Matrix:
    """The factor at which V uses its limits in full, in the mean that the multipliers weight."""
    pairs = zip(multipliers, link.limits, strict=True)
    return inverse_root(_total(share.dot(usage(V, limit)) for share, limit in pairs))


def meet_limits(
    link: Link, V: Matrix, multipliers: Multipliers, step_size: Matrix | float = STEP_SIZE
) -> tuple[Matrix, Multipliers]:
    """V at its level, and multipliers that have risen for the limits that V uses most."""
    scale = level(link, V, multipliers)
    if link.structure.has_one_limit:
        return V * scale, multipliers

    def updated(share: Matrix, first: Matrix, limit: Matrix) -> Matrix:
        used = clip(usage(V, limit) * scale.abs2, 1 / _GREATEST_USAGE, _GREATEST_USAGE)
        return maximum(share * exp(log(used) * step_size), first * _LEAST_SHARE[V.dtype])

    return V * scale, _normalised(list(map(updated, multipliers, uniform(link), link.limits)))


def _total(terms: Iterable[Matrix]) -> Matrix:
    first, *rest = terms
    return sum(rest, first)


def _normalised(rows: list[Matrix]) -> Multipliers:
    total = _total(row.row_sums for row in rows)
    return tuple(row / total for row in rows)
