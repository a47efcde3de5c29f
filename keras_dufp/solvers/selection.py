"""The general rule's one selection of streams: they are dropped while the beams converge.

Iterations never make a beam exactly 0. But a group may carry only `total_streams`, and a user has
one modulation and code for all bands in which it has a beam, so a faint beam is worse than none.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import (
    clip,
    exp,
    first_greatest,
    inverse_root,
    log,
    maximum,
    over,
    ranks,
    root,
    row_max,
    zeros_like,
)
from keras_dufp.algebra.groups import group_maxima, group_sums
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink.limits import leading
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.objectives import OF_RATES_ALONE, SUMS
from keras_dufp.downlink.rates import Reception
from keras_dufp.solvers import eigenbeams, tuning

# Its multiples spread evenly from 0 to 1. The margin keeps a whole count clear of rounding.
_GOLDEN_RATIO, _MARGIN = 1.618034, 0.01
_TIE_BREAK = 1e-3


class Schedule(NamedTuple):
    """`[1, C]` for each group."""

    served: Matrix  # 1 for the streams that are left
    anchors: Matrix | None  # 1 for one stream on the carrier of each user who must be served


def _needy(link: Link) -> Matrix | None:
    if link.goal.objective not in (*SUMS, "least_power"):
        return link.is_on
    return link.goal.min_rate and link.is_on * over(link.goal.min_rate, 0)


def _is_selective(link: Link) -> bool:
    return link.total_streams is not None or link.bands.length > 1


def _phases(link: Link, places: Matrix) -> Matrix:
    """From 0 to 1: unlike for neighbouring groups, and for the places of a group's columns."""
    turns = link.bands.for_each_group(np.arange(link.bands.groups) * _GOLDEN_RATIO % 1, places)
    turns += places / places.columns
    return turns - over(turns, 1)


def stagger(link: Link) -> Matrix | float:
    """Factors on the first beams. Groups that are alike would else all serve the same users."""
    if link.bands.groups == 1 or _needy(link) is None:
        return 1.0
    return 1 + tuning.STAGGER * link.each_stream(_phases(link, ranks(link.mean(link.gain))))


def first_schedule(link: Link, V: Matrix) -> Schedule:
    served, needy = over(V.column_power).small, _needy(link)
    if needy is None or not _is_selective(link):
        return Schedule(served, None)
    strength = eigenbeams.strengths(link, V).small
    # In each round that leaves a user out, a group fills up.
    rounds = min(link.bands.groups, link.users) if link.total_streams else 0
    anchors = repeat(rounds, lambda _, x: _anchored(link, x, strength), zeros_like(served))
    return Schedule(served, anchors)


def kept_alive(V: Matrix, at: Schedule) -> Matrix:
    if at.anchors is None:
        return V
    lift = root(tuning.LEAST_ANCHOR * V.power) * inverse_root(V.column_power)
    return V * maximum(lift * at.anchors, 1)


def _anchored(link: Link, anchors: Matrix, rates: Matrix) -> Matrix:
    """Each user's anchor moves to its fastest stream in a group that has room for one."""
    bands, needy, users = link.bands, _needy(link), link.users
    assert needy is not None
    room = (link.total_streams or float(anchors.columns)) - anchors.row_sums
    if link.total_streams:
        # Where not all can be served, the objective decides.
        needy *= over(link.total_streams * bands.groups - needy.row_sums, -0.5)
    places = constant(np.arange(anchors.columns)[None] * 1.0, rates.dtype) + zeros_like(rates)
    bids = rates * (1 + _TIE_BREAK * _phases(link, places)) * link.each_stream(needy)
    bids = (bids * maximum(over(room, 0.5), anchors)).settle()
    best = link.each_stream(group_maxima(bands.over_groups(bids, tf.reduce_max), users))
    new = over(bids, 0) * (1 - over(best - bids, 0)) * (1 - anchors)
    new = new * leading(new, room)
    return anchors * (1 - link.each_stream(group_sums(bands.over_groups(new), users))) + new


def scheduled(
    link: Link, at: Schedule, heard: Reception, prices: Matrix, progress: tf.Tensor
) -> Schedule:
    """What each group keeps at a `progress` from 0 to 1, for rates at these prices.

    A stream goes if it is much slower than in its best group, or too slow for any modulation. Of
    the rest, those stay whose loss would cost most.
    """
    if not _is_selective(link):
        return at
    first, last = tuning.DROPS
    bands, served = link.bands, at.served
    progress = tf.minimum(tf.maximum((progress - first) / (last - first), 0), 1)
    rates = bands.sums(heard.stream_rates(link.max_rate)).small * served
    worth = rates * link.each_stream(maximum(prices, 0) + TINY)
    rates = (rates / maximum(bands.sums(over(link.gain.row_sums)), 1)).settle()
    best, kept = bands.over_groups(rates, tf.reduce_max), served
    if bands.length > 1:
        is_scheduler = link.goal.objective in OF_RATES_ALONE and not link.has_floors
        slowest = maximum(tuning.FAINT_SHARE * best, tuning.SLOWEST_RATE * is_scheduler)
        kept = over(rates - slowest * progress, 0)
    anchors = at.anchors and _anchored(link, at.anchors, rates)
    if anchors:
        # A user leaves its worst groups first, and never its anchor.
        worth = worth * rates / (best + TINY)
        worth, kept = worth / (row_max(worth) + TINY**2) + 2 * anchors, maximum(kept, anchors)
    kept = maximum(kept, first_greatest(worth)) * served
    if (most := link.total_streams) is None:
        return Schedule(kept, anchors)
    # If all groups dropped a stream at once, they would all drop the same user.
    delay = clip(_phases(link, zeros_like(most)), _MARGIN, 1 - _MARGIN)
    count = most * exp(log(served.columns / most) * (1 - progress)) - delay
    return Schedule(kept * leading((worth + TINY**2) * kept, count), anchors)
