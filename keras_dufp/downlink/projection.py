"""Scalings and projections onto the power limits. V is `[L, K N]`."""

from collections.abc import Callable
from functools import reduce
from typing import Any

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import inverse_root, maximum, over, row_max, rsqrt
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.downlink.link import Link


def unit_columns(V: Any) -> Any:
    """Scale each column to norm 1. Zero columns stay zero."""
    return V * inverse_root(V.column_power)


def full_power(V: Any) -> Any:
    """Scale to a total power of 1. A zero matrix stays zero."""
    return V * inverse_root(V.power)


def usage(V: Any, limit: Matrix) -> Matrix:
    """The power of each group of antennas over its limit, `[1, groups]`."""
    power = V.power if limit.columns == 1 else group_sums(V.row_power.T, limit.columns)
    return power / limit


def project_onto(V: Any, limit: Matrix) -> Any:
    """The nearest point at which no group of antennas is over its limit (eq. 16)."""
    return V * widened(rsqrt(maximum(usage(V, limit), 1)), V.rows).T


def project(link: Link, V: Any) -> Any:
    """V within all limits of a link: first each antenna's, then each site's, then the total."""
    V = V if link.serving is None else V * link.allowed
    V = V if link.streams is None else V * link.streams
    return reduce(project_onto, link.limits, V)


def scaled_by_site(link: Link, V: Any, factor: Callable[[Matrix], Matrix]) -> Any:
    """Each site times `factor` of its usage, if no two share a user: that spoils no beam."""
    if link.serving is None:
        return V
    sites = next((x for x in link.limits if x.columns == link.serving.rows), None)
    if sites is None:
        return V
    apart = 1 - over(row_max(link.serving.column_sums), 1)
    return V * widened(apart * factor(usage(V, sites)) + (1 - apart), V.rows).T


def filled(link: Link, V: Any, by_site: bool = True) -> Any:
    """V, scaled until it meets its tightest limit.

    Sites that share no user are first brought to a like use of their limits, unless `by_site`
    is false.
    """
    V = scaled_by_site(link, V, inverse_root) if by_site else V
    return V * inverse_root(reduce(maximum, (row_max(usage(V, x)) for x in link.limits)))
