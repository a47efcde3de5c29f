"""Quantiles of rates without draws.

User k hears its error only through `V^H e_k ~ CN(0, S_k)`, with `S_k = V^H C_k V`. So its signal
and its interference are quadratic forms in normal variables, whose cumulants follow from `S_k`.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, family
from keras_dufp.algebra.eigen import eigenvalues
from keras_dufp.algebra.entrywise import (
    clip,
    inverse_root,
    log,
    log2_1p,
    maximum,
    minimum,
    over,
    root,
    rsqrt,
    zeros_like,
)
from keras_dufp.algebra.groups import copies, group_sums, joined_bands
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import errors, fp
from keras_dufp.downlink.decoding import LN2, Caution, Decoding, decodings
from keras_dufp.downlink.errors import stray_by_user
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.rates import Reception

# Stray power under this, beside a noise of 1, is none.
_NO_STRAY = 1e-9
# Three quantiles give the mean and the deviation (Pearson and Tukey 1965).
_POINTS, _MEAN, _DEVIATION = (
    (-1.645, 0, 1.645),
    (0.185, 0.63, 0.185, 0),
    (-1 / 3.29, 0, 1 / 3.29, 0),
)
_NEWTON_STEPS, _LEAST_SLOPE, _LONGEST_RATIO = 4, 0.3, 10.0
# What Wilson and Hilferty's cube lacks at the lower tail of an exponential law.
_TAIL = 0.0116
# The squared depth of a normal quantile grows by about this, if its probability falls e times.
_DEPTH_PER_NAT = 1.66


class Outage(NamedTuple):
    """Of each user's mean rate over the bands, `[1, K]` for each group."""

    mean: Matrix
    deviation: Matrix
    quantile: Matrix
    users: Matrix  # How many are on

    def of_least(self, gamma: float) -> Matrix:
        """The least of K rates is in outage K times as often as each, so each must lie deeper."""
        deep = max(depth(gamma), 0)
        deeper = root(deep**2 + _DEPTH_PER_NAT * log(maximum(self.users, 1))) - depth(gamma)
        return maximum(self.quantile - deeper * self.deviation, self.quantile / 2)


class _Moments(NamedTuple):
    """Of `S_k`, for each user. The last three are forms in the own and foreign parts of a row."""

    own_trace: Matrix
    foreign_trace: Matrix
    foreign_squares: Matrix
    cross_squares: Matrix
    own_form: Matrix
    foreign_form: Matrix
    cross_form: Matrix


class _Spread(NamedTuple):
    """In each band."""

    rates: Matrix  # A row for each of some quantiles
    # In nats, the parts of the variance that are linear and quadratic in the errors.
    linear: Matrix
    quadratic: Matrix


def depth(gamma: float) -> float:
    """How many standard deviations the quantile lies under the mean."""
    return -NormalDist().inv_cdf(gamma)


def outages(link: Link, V: Matrix, gamma: float) -> list[Outage]:
    """That of the private streams, and then that of any common stream."""
    return [_outage(link, V, x, depth(gamma)) for x in decodings(link, V, Caution())]


def _outage(link: Link, V: Matrix, decoding: Decoding, deep: float) -> Outage:
    def column(values: tuple) -> Matrix:
        return constant(np.array(values, float)[:, None], V.dtype)

    of_band = _one_antenna if link.user_antennas == 1 else _several_antennas
    spread = of_band(link, V, decoding, column((*_POINTS, -deep)))
    mean, deviation = (link.mean(spread.rates.column_inner(column(x))) for x in (_MEAN, _DEVIATION))
    quantile = link.mean(spread.rates[3, :])
    if link.bands.length == 1:
        return Outage(mean, deviation, quantile, link.is_on.row_sums)
    # Bands that fade apart average out the skew faster than the deviation.
    alike, normal = _correlation(link, V, decoding, spread), deep * deviation
    drop = alike * (normal + alike * (mean - quantile - normal))
    return Outage(mean, alike * deviation, maximum(mean - drop, 0), link.is_on.row_sums)


def _standardised(z: Matrix, skew: Matrix) -> Matrix:
    """The quantile of a gamma law with mean 0 and variance 1 (Wilson and Hilferty 1931)."""
    w = z / 6 - skew / 36
    return 2 * w * (3 + skew * w * (3 + skew * w)) + _TAIL * maximum(skew / 2, 0).abs2.abs2


def _one_antenna(link: Link, V: Matrix, decoding: Decoding, z: Matrix) -> _Spread:
    """The SINR is under t where `S - t I < 0`. Newton's method finds the t of each quantile.

    S is in units of its mean, and so is I.
    """
    Y, columns, heard = decoding.responses, decoding.columns, decoding.heard
    raw = _moments(
        link, V, decoding, Y * decoding.mask(columns.own), Y * decoding.mask(columns.foreign)
    )
    signal, noise = heard.own.column_power + raw.own_trace, heard.interference.trace
    per_signal = inverse_root(signal).abs2
    stray = raw.own_trace * per_signal
    squares, leak = raw.foreign_squares / noise.abs2, raw.foreign_form / noise.abs2
    both, beat = (x * per_signal / noise for x in (raw.cross_squares, raw.cross_form))
    # The third cumulant takes the foreign part of S_k to have eigenvalues of one size.
    per_trace = 1 / (raw.foreign_trace / noise + _NO_STRAY)
    size = squares * per_trace
    # The cumulants of `S - t I` as polynomials in t, from the constant term up.
    second = [stray * (2 - stray) + _NO_STRAY, -2 * (both + 2 * beat), squares + 2 * leak]
    third = [
        stray.abs2 * (6 - 4 * stray),
        -6 * (both + 2 * stray * beat),
        6 * (size * (both + 2 * beat) + both * leak * per_trace),
        -size * (2 * squares + 6 * leak),
    ]

    def improve(_: tf.Tensor, t: Matrix) -> Matrix:
        variance = maximum(second[0] + t * (second[1] + t * second[2]), _NO_STRAY).settle()
        skew = (third[0] + t * (third[1] + t * (third[2] + t * third[3]))) / variance
        depths = _standardised(z, clip(skew * rsqrt(variance), -2, 2)).settle()
        slope = 1 - depths * (second[1] / 2 + t * second[2]) * rsqrt(variance)
        step = (1 - t + depths * root(variance - _NO_STRAY)) / maximum(slope, _LEAST_SLOPE)
        return minimum(maximum(t + step, t / _LONGEST_RATIO), t * _LONGEST_RATIO)

    rates = log2_1p(
        repeat(_NEWTON_STEPS, improve, zeros_like(signal) + 0 * z + 1) * (signal / noise)
    )
    share = (signal / (signal + noise)).abs2
    linear = maximum(second[0] - _NO_STRAY + second[1] + 2 * leak, 0) * share
    return _Spread(
        minimum(rates, link.max_rate) if link.max_rate else rates, linear, squares * share
    )


def _several_antennas(link: Link, V: Matrix, decoding: Decoding, z: Matrix) -> _Spread:
    """By the rate's Taylor series in the errors, to the second order."""
    heard, W = decoding.heard, decoding.u.gram
    at = _moments(link, V, decoding, decoding.own_part, decoding.foreign_part)
    loads, squared_loads = W.trace, group_sums(W.column_power, link.users)
    quadratic = squared_loads * at.foreign_squares
    linear = 2 * maximum(at.own_form + at.foreign_form + 2 * at.cross_form, 0)
    # A rate is convex in the interference, so its mean lies over its value at the mean.
    whitened = group_sums(heard.interference.inverse_root.column_power, link.users)
    of_noise = at.foreign_squares + 2 * at.foreign_form / (squared_loads + TINY**2)
    convexity = loads * (whitened - loads / 2) * of_noise
    variance = linear + quadratic
    change = link.each_stream(convexity + root(variance) * z) / LN2
    g = eigenvalues(heard.g)
    share = g / (1 + g)
    share /= link.each_stream(group_sums(share, link.users)) + TINY
    rates = maximum(log2_1p(g) + change * share, 0)
    rates = minimum(rates, link.each_stream(link.max_rate)) if link.max_rate else rates
    return _Spread(group_sums(rates, link.users), linear, quadratic)


def _moments(link: Link, V: Matrix, decoding: Decoding, own: Matrix, foreign: Matrix) -> _Moments:
    is_own, is_foreign = (constant(x.T, V.dtype) for x in decoding.columns)

    def of(S: Matrix, own: Matrix, foreign: Matrix) -> list[Matrix]:
        powers, image = S.real.diagonal.T, S @ foreign
        with_foreign = S.abs2 @ (is_foreign + zeros_like(powers))
        forms = (S @ own).column_inner(own), image.column_inner(foreign), image.column_inner(own)
        return [
            is_own.column_inner(powers),
            is_foreign.column_inner(powers),
            with_foreign.column_inner(is_foreign),
            with_foreign.column_inner(is_own),
            *(group_sums(x, link.users) for x in forms),
        ]

    if link.structure.has_isotropic_errors:
        found = of(link.bands.spread(V.adjoint @ V), own.adjoint, foreign.adjoint)
        variance = link.error_variance
        scales = [variance] * 2 + [variance.abs2] * 2 + [variance] * 3
        return _Moments(*(x * scale for x, scale in zip(found, scales, strict=True)))
    V, users = link.bands.spread(V), link.users
    S = copies(V, users).adjoint @ errors.each_times(link.error_covariance, link.error_profile, V)
    found = of(S, copies(own.adjoint, users), copies(foreign.adjoint, users))
    return _Moments(*(joined_bands(x, users).diagonal.like(V) for x in found))


def _correlation(link: Link, V: Matrix, decoding: Decoding, spread: _Spread) -> Matrix:
    """The deviation of a user's mean rate over the mean of its bands' deviations.

    All bands have the same error, as in the scores. The linear part of a band's change then points
    along `V c_k^H`, and the quadratic part along `V V^H`.
    """
    bands, c = link.bands, (decoding.own_part + decoding.foreign_part).adjoint
    gram = V.adjoint @ V
    lengths = group_sums((bands.spread(gram) @ c).column_inner(c), link.users)
    scale = link.each_stream(root(spread.linear) * inverse_root(lengths) * link.presence)
    linear = group_sums(bands.over_groups(V @ bands.sums(c * scale)).column_power, link.users)
    scale = bands.sums(root(spread.quadratic) * link.presence) * inverse_root(gram.power)
    quadratic = bands.over_groups(family.of_one(V @ V.adjoint) * scale.T).abs2.row_sums.T
    each = link.mean(root(spread.linear + spread.quadratic))
    return minimum(root(linear + quadratic.like(linear)) / (each + _NO_STRAY), 1)


def estimate(link: Link, V: Matrix, gamma: float) -> tuple[Matrix, Matrix]:
    """The WSR's quantile by the delta method, `[1, 1]`, and its mean terms, `[1, K]`.

    The error in a user's own beam is no interference: it only makes the signal vary. A user's
    streams are taken to be alike. Both are sums over a group's bands.
    """
    strays = stray_by_user(link, V)
    return by_delta_method(
        link, fp.receive(link, V, 1 + strays.off_diagonal.column_sums), strays, gamma
    )


def by_delta_method(
    link: Link, heard: Reception, strays: Matrix, gamma: float
) -> tuple[Matrix, Matrix]:
    """`estimate`, from what the users hear with the other beams' errors as noise."""
    size, foreign = link.user_antennas, strays.off_diagonal.column_sums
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
