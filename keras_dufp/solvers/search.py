"""Which users the trained rules serve. Their stored weights go with these choices.

The rates here are those of MMSE filters in the dual uplink, with equal powers:
`-log(load_k X_kk)` for `X = (correlation + diag(load))^-1`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import (
    first_greatest,
    log,
    maximum,
    over,
    row_max,
    rsqrt,
    zeros_like,
)
from keras_dufp.algebra.groups import block_sums
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.outage import estimate
from keras_dufp.solvers import gram

# Users count as identical over this overlap, if their gains and weights are as close as this.
_SAME_OVERLAP, _SAME_GAP = 0.999, 0.1
# In nats. Smaller gains are within the error of the estimate, and are left to the iterations.
_CLEAR_GAIN = 2.0
# The search's runs, the share of the best rate under which a user is idle, and the least gain.
_TRIES, _IDLE_SHARE, _LEAST_GAIN = 9, 1e-3, 5e-4
_OFF = 1e30


def distinct(overlap: Matrix, gain: Matrix, weights: Matrix) -> Matrix:
    """0 for a user whom an earlier one equals, and else 1. No iteration can tell such two apart."""
    earlier = constant(np.triu(np.ones((gain.columns,) * 2), 1), gain.dtype)
    first, second = (((x - x.T) / (x + x.T + TINY)).abs2 for x in (gain, weights))
    gap = first + second
    return 1 - over(
        (over(overlap, _SAME_OVERLAP) * over(_SAME_GAP**2 - gap, 0) * earlier).column_sums, 0
    )


def without_duplicates(link: Link) -> Link:
    """`distinct`, for users of any number of antennas."""
    users = link.users
    unit = link.H * rsqrt(link.H.power + TINY)
    overlap = block_sums((unit.adjoint @ unit).abs2.small, users)
    scale = rsqrt(overlap.diagonal + TINY**2)
    overlap, gain = overlap * scale * scale.T, link.gain.small
    if cap := link.max_rate and link.max_rate.small:
        # One user cannot earn for two, so both stay if their caps differ or a beam can part them.
        is_alike = 1 - over(maximum(cap - cap.T, cap.T - cap), 0)
        overlap *= is_alike * over(1 - (1 - overlap) * gain, 0)
    keep = distinct(overlap, gain, link.weights.small)
    return link._replace(weights=link.weights * keep)


def pruned(mix: Matrix, load: Matrix, weights: Matrix, active: Matrix) -> Matrix:
    """`active` without the user whose leaving would clearly gain most, for the RZF of `mix`."""
    X = mix / (1 + load)
    own = X.diagonal.real
    weights = weights * active / ((weights * active).row_sums + TINY) * active.row_sums
    # Entry (i, k) is for user k when user i has left, and the others share its power.
    left = maximum(own - X.abs2 / own.T, 1 / (1 + load))
    count = active.row_sums
    sinr = (1 / (load * left) - 1) * (count / maximum(count - 1, 1))
    after = log(1 + maximum(sinr, 0)).off_diagonal.row_inner(weights).T
    gain = (after + log(load * own).dot(weights)) * active
    return active * (1 - first_greatest(gain) * over(gain, _CLEAR_GAIN))


def greedy(link: Link) -> Matrix:
    """1 for the users of the best set that adding the most profitable user, one by one, meets."""
    geometry = gram.geometry_of(link)
    R, weights = geometry.correlation, link.weights.small
    disturbance = (1 + link.error_variance.small) / geometry.gain

    def add_one(index: tf.Tensor, carry: Any) -> Any:
        chosen, best, best_rate = carry
        load = maximum(disturbance * tf.cast(index + 1, R.dtype), gram.LOADS[R.dtype][0])
        mix, limited = gram.mixing(geometry, load + _OFF * (1 - chosen))
        X = mix / (1 + limited) * chosen * chosen.T
        # Entry (k, j) is for user k when user j has joined.
        reach = X @ R
        rest = maximum(1 - R.column_inner(reach), 0) + load
        grown = (X.diagonal.real.T + reach.abs2 / rest) * load.T + (1 - chosen.T)
        rate = weights * log(rest / load) - (log(grown) * weights.T).column_sums
        rate -= _OFF * maximum(chosen, 1 - geometry.active)
        chosen = maximum(chosen, first_greatest(rate) * geometry.active)
        better = over(row_max(rate) - best_rate, 0)
        return chosen, chosen * better + best * (1 - better), maximum(row_max(rate), best_rate)

    nobody = zeros_like(weights)
    return repeat(R.columns, add_one, (nobody, geometry.active, nobody.row_sums))[1]


def searched(link: Link, solve: Callable[[Link], Matrix], gamma: float) -> Matrix:
    """The best of `solve` on all users, and of more runs with some users banned.

    Each run bans, beside those of the best run so far, the served user of least rate that has not
    been tried. In the paper's cell the first of them serves the greedy set. The last serves the
    best user alone, who then hears no interference through its error.
    """
    nobody = zeros_like(link.bands.sums(link.weights).small)
    suggested = {1: greedy(link)} if link.structure.is_textbook else {}
    suggested[_TRIES] = first_greatest((link.weights * log(1 + link.gain)).small)

    def attempt(index: tf.Tensor, carry: Any) -> Any:
        V, earned, merit, banned, tried = carry
        untried = over(earned - _IDLE_SHARE * row_max(earned), 0) * (1 - tried)
        choice = first_greatest(untried * (2 * row_max(earned) - earned)) * untried
        trial = banned + choice
        for number, users in suggested.items():
            is_due = tf.cast(tf.equal(index, number), V.dtype)
            trial, choice = trial + (1 - users - trial) * is_due, choice * (1 - is_due)
        found = solve(link._replace(weights=link.weights * link.bands.spread(1 - trial)))
        found_merit, found_earned = estimate(link, found, gamma)
        # The margin is for the error of the estimate, which takes a user's streams to be alike.
        doubt = maximum(found_earned.row_sums - found_merit, 0) * (1 - 1 / link.user_antennas)
        better = over(found_merit - merit - _LEAST_GAIN * earned.row_sums - doubt, 0)
        new = found, found_earned, found_merit, trial
        kept = (x * better + y * (1 - better) for x, y in zip(new, carry, strict=False))
        return *kept, tried + choice

    first = zeros_like(link.bands.sums(link.H)), nobody, nobody.row_sums - _OFF, nobody, nobody
    return repeat(1 + _TRIES, attempt, first)[0]
