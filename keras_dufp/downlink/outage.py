"""An estimate of the robust WSR without draws, for choosing between two beamformers."""

import math
from statistics import NormalDist

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import maximum, over, root
from keras_dufp.downlink import fp
from keras_dufp.downlink.errors import stray_by_user
from keras_dufp.downlink.link import Link

# Stray power under this, beside a noise of 1, is none.
_NO_STRAY = 1e-9


def depth(gamma: float) -> float:
    """How many standard deviations the quantile lies under the mean."""
    return -NormalDist().inv_cdf(gamma)


def estimate(link: Link, V: Matrix, gamma: float) -> tuple[Matrix, Matrix]:
    """The WSR's quantile by the delta method, `[1, 1]`, and its mean terms, `[1, K]`.

    The error in a user's own beam is no interference: it only makes the signal vary. A user's
    streams are taken to be alike. Both are sums over a group's bands.
    """
    size, strays = link.user_antennas, stray_by_user(link, V)
    foreign = strays.off_diagonal.column_sums
    heard = fp.receive(link, V, 1 + foreign)
    u = fp.receivers(heard, over(link.weights, 0))

    # In nats, a rate moves by `|u|^2` times a change of the interference.
    slope = u.gram.trace
    of_signal = 2 * (u @ (1 + heard.g).inverse_root).gram.trace * strays.diagonal / size
    leaked = maximum(heard.interference.trace / size - 1 - foreign, 0)
    squares = strays.abs2.off_diagonal.column_sums * (1 + 2 * leaked / (foreign + _NO_STRAY))
    variance = (of_signal + slope.abs2 * squares / size**2).dot(link.weights.abs2)
    earned = link.weights * heard.rates(link.max_rate)
    # A rate is convex in the interference, so its mean lies over its value at the mean.
    curvature = slope * (2 * size / heard.interference.trace - slope / size)
    convexity = (curvature * squares / (2 * size**2)).dot(link.weights)
    quantile = earned.row_sums + (convexity - root(variance) * depth(gamma)) / math.log(2)
    return link.bands.sums(quantile), link.bands.sums(earned)
