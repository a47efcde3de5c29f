"""Error-aware dual-link iterations on the general problem, steered for each stream by the network.

The iterations ascend the WSR with the errors counted as noise. The network's part is to bend them
towards the quantile, so it has no say where the channels are exact.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import (
    bounded_gradient,
    clip,
    exp,
    log,
    maximum,
    minimum,
    zeros_like,
)
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import dual_link, fp, prices
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.maximiser import beams_and_gains
from keras_dufp.downlink.network import Network, think
from keras_dufp.downlink.projection import scaled_by_site

# On the edge between two local optima, the gradient grows from layer to layer until it overflows.
_GREATEST_GRADIENT = 1e4
# Cells that first see their users through more noise settle on better optima.
_FIRST_HAZE, _HAZE_DECAY = 5.0, 0.6


class _Controls(NamedTuple):
    """For each stream."""

    priority: Matrix  # The root of a factor on its weight
    boost: Matrix  # The logarithm of a factor on its amplitude
    eagerness: Matrix  # How far it goes beyond the uplink's amplitude
    momentum: Matrix
    caution: Matrix  # For each user: a factor on its errors
    pace: Matrix  # For all: that of the prices


class _Notes(NamedTuple):
    """What an iteration saw and set: for each limit, each stream, and in the last two each user."""

    spend: prices.Spend
    power: Matrix
    sinr: Matrix
    signal: Matrix
    load: Matrix
    correction: Matrix
    stray: Matrix
    interference: Matrix


class _Iterate(NamedTuple):
    V: Matrix  # Extrapolated from `last`.
    last: Matrix
    haze: Matrix  # Noise that is not there.
    notes: _Notes


def iterations_per_layer(link: Link) -> int:
    """Prices take time to settle, and so do beams that avoid other cells, or align at the users."""
    if link.serving is not None and link.user_antennas > 1:
        return 6
    if link.serving is not None and link.serving.rows < link.H.rows:
        return 5
    return 2 if link.has_one_limit else 4


def refine(link: Link, networks: Network) -> Matrix:
    """`link.V` after a layer for each entry on the first axis of `networks`."""
    num_layers, units = networks.encode.shape[:2]

    def layer(index: Any, carry: Any) -> Any:
        start, before, memory = carry
        controls, memory = _steer(link, start.notes, before, networks.layer(index), memory)
        end = repeat(iterations_per_layer(link), lambda _, x: _iteration(link, x, controls), start)
        return end, start.notes, memory

    power = link.V.column_power.small
    zero, nobody = zeros_like(power), zeros_like(link.weights.small)
    notes = _Notes(prices.equal_prices(link), power, zero, zero, zero, zero, nobody, nobody)
    haze = zeros_like(link.root_power.small) + (0 if link.serving is None else _FIRST_HAZE)
    memory = zero + constant(np.zeros((units, 1)), power.dtype)
    return repeat(num_layers, layer, (_Iterate(link.V, link.V, haze, notes), notes, memory))[0].last


def _iteration(link: Link, at: _Iterate, controls: _Controls) -> _Iterate:
    stray = stray_power(link, at.V)
    own, interference, g, plain = fp.receive(link, at.V, 1 + stray * controls.caution + at.haze)
    u = plain.scaled(controls.priority)
    loads = group_sums(u.column_power, link.weights.columns)
    D = prices.ridge(link, loads, at.notes.spend, controls.caution)
    directions, gains = beams_and_gains(link, u, D)
    T = dual_link.correction(g, gains)
    lead = clip(log(T.diagonal + 1e-9), -1.5, 1.5)
    factor = controls.priority * exp(controls.boost + controls.eagerness * lead)
    V = directions @ (T @ fp.amplitudes(g, link.weights)).adjoint.scaled(factor)

    scale, spend = prices.repriced(link, V, at.notes.spend, controls.pace)
    # Until its price has risen, a site that is over its limit would drive out the others' users.
    V = scaled_by_site(link, V, lambda used: exp(-0.4 * log(maximum(used * scale.abs2, 1)))) * scale
    V = bounded_gradient(V, _GREATEST_GRADIENT)
    # Full momentum would carry a fading stream through zero, and revive it.
    power = V.column_power.small
    momentum = controls.momentum * minimum((power + 1e-15) / (at.notes.power + 1e-15), 1)
    notes = _Notes(
        spend,
        power,
        g.diagonal,
        own.column_power,
        plain.column_power,
        lead,
        stray,
        interference.trace,
    )
    return _Iterate(V + (V - at.last) * momentum, V, at.haze * _HAZE_DECAY, notes)


def _steer(
    link: Link, notes: _Notes, before: _Notes, network: Network, memory: Matrix
) -> tuple[_Controls, Matrix]:
    share = notes.power / (notes.power.row_sums + 1e-12)
    outputs, memory = think(network, _features(link, notes, before, share), (), share, memory)
    error = widened(link.error_variance.small, share.columns)
    say = (error / (0.1 + error)).row_inner(share)
    priority, boost, eagerness, momentum, caution, pace = (x * say for x in outputs)
    controls = _Controls(
        priority=exp(0.75 * priority),
        boost=0.3 * boost,
        eagerness=0.25 + 0.3 * eagerness,
        momentum=0.85 + 0.3 * momentum,
        caution=exp(2 * group_sums(caution, link.weights.columns) / link.user_antennas),
        pace=0.75 * (1 + pace.row_inner(share)),
    )
    return _Controls(*(x.settle() for x in controls)), memory


def _features(link: Link, notes: _Notes, before: _Notes, share: Matrix) -> list[Matrix]:
    """They depend on no unit, phase or basis. `before` are the notes of a layer earlier."""
    zero = zeros_like(share)

    def each(row: Matrix) -> Matrix:
        return widened(row.small, share.columns) + zero

    def log_uplink(notes: _Notes) -> Matrix:
        uplink = notes.load * (1 + error)
        return log(uplink / (uplink.row_sums + 1e-15) + 1e-9)

    weights, stray, error = each(link.weights), each(notes.stray), each(link.error_variance)
    weights = weights / (weights.row_inner(share) + 1e-15)
    log_share, log_served = log(share + 1e-9), -log(share.row_inner(share) + 1e-6)
    uplink, sinr = log_uplink(notes), maximum(notes.sinr, 0)
    earned = weights * log(1 + sinr)
    repricing = [
        (x - y).abs2.dot(1 / (x + y)) for x, y in zip(notes.spend, before.spend, strict=True)
    ]
    return [
        clip(log(sinr + 1e-9), -10, 12) / 4,
        clip(log_share + log_served, -12, 4) / 3,
        clip(uplink - log_share, -3, 3),
        clip(uplink - log_uplink(before), -3, 3),
        2 * notes.correction,
        clip(8 * notes.correction, -1, 1),
        clip(log((notes.power + 1e-9) / (before.power + 1e-9)), -3, 3),
        stray / (1 + stray),
        1 - (1 + stray) / maximum(each(notes.interference) / link.user_antennas, 1 + stray),
        clip(log(weights + 1e-9), -3, 3),
        clip(log(earned / (earned.row_sums + 1e-12) + 1e-6) + log_served, -8, 3) / 3,
        2 * share,
        clip(log_served, 0, 4) / 2 + zero,
        log(sum(repricing[1:], repricing[0]).small + 1e-4) / 3 + 1 + zero,
        clip(log((stray + 1e-9) / (error + 1e-9)), -4, 2),
        clip(log((error * notes.power + 1e-15) / (notes.signal + 1e-9) + 1e-9), -8, 3) / 3 + 1,
    ]
