"""Scalings and projections onto the limits. V is `[L, K N]`."""

from collections.abc import Callable
from functools import reduce

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import inverse_root, maximum, over, ranks, row_max, rsqrt
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.downlink.link import Link


def unit_columns(V: Matrix) -> Matrix:
    """Scale each column to norm 1. Zero columns stay zero."""
    return V * inverse_root(V.column_power)


def full_power(V: Matrix) -> Matrix:
    """Scale to a total power of 1. A zero matrix stays zero."""
    return V * inverse_root(V.power)


def usage(V: Matrix, limit: Matrix) -> Matrix:
    """The power of each group of antennas over its limit, `[1, groups]`."""
    power = V.power if limit.columns == 1 else group_sums(V.row_power.T, limit.columns)
    return power / limit


def project_onto(V: Matrix, limit: Matrix) -> Matrix:
    """The nearest point at which no group of antennas is over its limit (eq. 16)."""
    return V * widened(rsqrt(maximum(usage(V, limit), 1)), V.rows).T


def leading(merit: Matrix, count: Matrix | float) -> Matrix:
    """1 for the `count` greatest entries of a row, and 0 for the rest."""
    return over(count - ranks(merit), 0)


def allowed_streams(link: Link, V: Matrix) -> Matrix:
    """V without what `serving` and `streams` forbid, and with its `total_streams` strongest."""
    V = link.served_part(V) * link.streams if link.streams else link.served_part(V)
    return V * leading(V.column_power, link.total_streams) if link.total_streams else V


def project(link: Link, V: Matrix) -> Matrix:
    """V within all limits of a link: first each antenna's, then each site's, then the total."""
    return reduce(project_onto, link.limits, allowed_streams(link, V))


def scaled_by_site(link: Link, V: Matrix, factor: Callable[[Matrix], Matrix]) -> Matrix:
    """Each site times `factor` of its usage, if no two share a user: that spoils no beam."""
    if link.serving is None:
        return V
    sites = next((x for x in link.limits if x.columns == link.serving.rows), None)
    if sites is None:
        return V
    apart = 1 - over(row_max(link.serving.column_sums), 1)
    return V * widened(apart * factor(usage(V, sites)) + (1 - apart), V.rows).T


def filled(link: Link, V: Matrix, by_site: bool = True) -> Matrix:
    """V, scaled until it meets its tightest limit.

    Sites that share no user are first brought to a like use of their limits, unless `by_site`
    is false.
    """
    V = scaled_by_site(link, V, inverse_root) if by_site else V
    return V * inverse_root(reduce(maximum, (row_max(usage(V, x)) for x in link.limits)))
