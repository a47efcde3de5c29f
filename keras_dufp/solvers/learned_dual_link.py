"""Extrapolated dual-link iterations on the general problem, steered by the network.

The iterations ascend the WSR with the errors counted as noise. The network's part is to bend them
towards the quantile, so its controls fade where the channels are exact.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import bounded_gradient, exp, log, maximum, minimum, zeros_like
from keras_dufp.algebra.groups import group_sums
from keras_dufp.downlink import dual_link, multipliers
from keras_dufp.downlink.limits import scaled_by_site
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.quadratic import beams_and_gains
from keras_dufp.solvers.loop import Iterate, Rule, Surrogate, Wmmse, made_to_fit
from keras_dufp.solvers.network import Network, Scaling, scaled

# Stored weights were trained with all of the following, so none of it may change.
_FEATURES = {
    "log_sinr": Scaling(-10, 12, 4),
    "log_share": Scaling(-12, 4, 3),
    "log_uplink_over_share": Scaling(-3, 3),
    "uplink_growth": Scaling(-3, 3),
    "correction": Scaling(unit=0.5),
    "fine_correction": Scaling(-1 / 8, 1 / 8, 1 / 8),
    "power_growth": Scaling(-3, 3),
    "error_share": Scaling(),
    "leakage_share": Scaling(),
    "log_weight": Scaling(-3, 3),
    "log_earned": Scaling(-8, 3, 3),
    "share": Scaling(unit=0.5),
    "log_served": Scaling(0, 4, 2),
    "log_multiplier_change": Scaling(unit=3, offset=1),
    "log_stray_over_error": Scaling(-4, 2),
    "log_error_over_signal": Scaling(-8, 3, 3, 1),
}
# How far the network's outputs move the controls, and their values where it gives 0.
_PRIORITY, _BOOST, _CAUTION = 0.75, 0.3, 2
_RELAXATION, _MOMENTUM = Scaling(unit=1 / 0.3, offset=0.25), Scaling(unit=1 / 0.3, offset=0.85)
_LOG_CORRECTION = Scaling(-1.5, 1.5)
# At errors of this power over the noise, the controls have half of their effect.
_SLIGHT_ERROR = 0.1
# Annealing: cells that first see their users through more noise settle on better optima.
_FIRST_TEMPERATURE, _COOLING = 5.0, 0.6
# Until its multiplier has risen, a site that is over its limit would drive out the others' users.
# Its amplitudes are scaled by this power of its usage.
_BACK_OFF = -0.4
# On the edge between two local optima, the gradient grows from layer to layer until it overflows.
_GREATEST_GRADIENT = 1e4
# These keep logarithms and quotients finite.
_LEAST_CHANGE, _LEAST_SHARE, _LEAST_POWER, _LEAST_SUM = 1e-4, 1e-6, 1e-9, 1e-12


def _iterations_per_layer(link: Link) -> int:
    """Multipliers take time to settle, and so do beams that avoid other cells or align at users."""
    if link.serving is not None and link.user_antennas > 1:
        return 6
    if link.serving is not None and link.serving.rows < link.H.rows:
        return 5
    return 2 if link.structure.has_one_limit else 4


class _Controls(NamedTuple):
    """For each stream."""

    priority: Matrix  # The root of a factor on its weight
    boost: Matrix  # The logarithm of a factor on its amplitude
    relaxation: Matrix  # How far it goes beyond the uplink's amplitude
    momentum: Matrix
    caution: Matrix  # For each user: a factor on its errors
    step_size: Matrix  # For all: that of the multipliers


class _Record(NamedTuple):
    """What an iteration saw and set: for each stream, and in the last two for each user."""

    power: Matrix
    sinr: Matrix
    signal: Matrix
    load: Matrix
    log_correction: Matrix
    stray: Matrix
    interference: Matrix


class _History(NamedTuple):
    last: Matrix  # What the iterate's V was extrapolated from
    temperature: Matrix  # Noise that is not there
    record: _Record


Point = Iterate[_History]


class _DualLink(Wmmse[_History]):
    """The iterations of one layer, which share their controls."""

    controls: _Controls

    def start(self, V: Matrix) -> Point:
        power = V.column_power.small
        zero, nobody = zeros_like(power), zeros_like(self.link.weights.small)
        first = zeros_like(self.link.root_power.small)
        first += _FIRST_TEMPERATURE if self.link.serving else 0
        record = _Record(power, zero, zero, zero, zero, nobody, nobody)
        return self.first_iterate(V, _History(V, first, record))

    def noise(self, at: Point, stray: Matrix) -> Matrix:
        return 1 + stray * self.controls.caution + at.memory.temperature

    def maximise(self, surrogate: Surrogate, at: Point) -> Point:
        """`V = A^-1 F R^H T^H`: see `dual_link`."""
        link, controls, heard = self.link, self.controls, surrogate.heard
        u = surrogate.u.scaled(controls.priority)
        loads = group_sums(u.column_power, link.users)
        D = multipliers.ridge(link, loads, at.multipliers, controls.caution)
        directions, gains = beams_and_gains(link, u, D)
        T = dual_link.correction(heard.g, gains)
        log_correction = _LOG_CORRECTION(log(T.diagonal + _LEAST_POWER))
        factor = controls.priority * exp(controls.boost + controls.relaxation * log_correction)
        V = directions @ (T @ surrogate.amplitudes).adjoint.scaled(factor)
        record = at.memory.record._replace(log_correction=log_correction)
        return at._replace(V=V, memory=at.memory._replace(record=record))

    def meet_limits(self, at: Point) -> Point:
        V, updated = multipliers.meet_limits(
            self.link, at.V, at.multipliers, self.controls.step_size
        )
        V = scaled_by_site(self.link, V, lambda used: exp(_BACK_OFF * log(maximum(used, 1))))
        return at._replace(V=bounded_gradient(V, _GREATEST_GRADIENT), multipliers=updated)

    def step(self, index: tf.Tensor, at: Point, proposal: Point, surrogate: Surrogate) -> Point:
        V, before, heard = proposal.V, at.memory, surrogate.heard
        record = proposal.memory.record._replace(
            power=V.column_power.small,
            sinr=heard.g.diagonal,
            signal=heard.own.column_power,
            load=surrogate.u.column_power,
            stray=surrogate.stray,
            interference=heard.interference.trace,
        )
        # Full momentum would carry a fading stream through zero, and revive it.
        fading = minimum((record.power + TINY) / (before.record.power + TINY), 1)
        return proposal._replace(
            V=V + (V - before.last) * (self.controls.momentum * fading),
            memory=_History(V, before.temperature * _COOLING, record),
        )


class Layers(NamedTuple):
    at: Point
    record: _Record  # These two are of a layer earlier
    multipliers: multipliers.Multipliers
    memory: Matrix  # The network's


class LearnedDualLink(Rule[Layers]):
    """An iteration is one layer of `network`, and the dual-link iterations that it controls."""

    def __init__(self, link: Link, network: Network) -> None:
        super().__init__(link)
        self.network = network

    def start(self, V: Matrix) -> Layers:
        at = _DualLink(self.link).start(V)
        record = at.memory.record
        return Layers(at, record, at.multipliers, self.network.empty_memory(record.power))

    def iterate(self, index: tf.Tensor, state: Layers) -> Layers:
        at, rule = state.at, _DualLink(self.link)
        rule.controls, memory = self._steer(index, state)
        end = rule.run(at, _iterations_per_layer(self.link))
        return Layers(end, at.memory.record, at.multipliers, memory)

    def finish(self, state: Layers) -> Matrix:
        return made_to_fit(self.link, state.at.memory.last)

    def _steer(self, index: tf.Tensor, state: Layers) -> tuple[_Controls, Matrix]:
        link, power = self.link, state.at.memory.record.power
        share = power / (power.row_sums + _LEAST_SUM)
        features = self._features(state, share)
        outputs, memory = self.network.controls(index, features, (), share, state.memory)
        error = link.each_stream(link.error_variance.small)
        effect = (error / (_SLIGHT_ERROR + error)).row_inner(share)
        priority, boost, relaxation, momentum, caution, step_size = (x * effect for x in outputs)
        controls = _Controls(
            priority=exp(_PRIORITY * priority),
            boost=_BOOST * boost,
            relaxation=_RELAXATION(relaxation),
            momentum=_MOMENTUM(momentum),
            caution=exp(_CAUTION * group_sums(caution, link.users) / link.user_antennas),
            step_size=multipliers.STEP_SIZE * (1 + step_size.row_inner(share)),
        )
        return _Controls(*(x.settle() for x in controls)), memory

    def _features(self, state: Layers, share: Matrix) -> list[Matrix]:
        """They depend on no unit, phase or basis."""
        link, now, before, zero = self.link, state.at.memory.record, state.record, zeros_like(share)

        def each(row: Matrix) -> Matrix:
            return link.each_stream(row.small) + zero

        def log_uplink(record: _Record) -> Matrix:
            uplink = record.load * (1 + error)
            return _log(uplink / (uplink.row_sums + TINY))

        weights, stray, error = each(link.weights), each(now.stray), each(link.error_variance)
        weights = weights / (weights.row_inner(share) + TINY)
        log_share, log_served = _log(share), -log(share.row_inner(share) + _LEAST_SHARE)
        uplink, sinr = log_uplink(now), maximum(now.sinr, 0)
        earned = weights * log(1 + sinr)
        interference = maximum(each(now.interference) / link.user_antennas, 1 + stray)
        pairs = zip(state.at.multipliers, state.multipliers, strict=True)
        change, *others = ((x - y).abs2.dot(1 / (x + y)) for x, y in pairs)
        return scaled(
            _FEATURES,
            log_sinr=_log(sinr),
            log_share=log_share + log_served,
            log_uplink_over_share=uplink - log_share,
            uplink_growth=uplink - log_uplink(before),
            correction=now.log_correction,
            fine_correction=now.log_correction,
            power_growth=log((now.power + _LEAST_POWER) / (before.power + _LEAST_POWER)),
            error_share=stray / (1 + stray),
            leakage_share=1 - (1 + stray) / interference,
            log_weight=_log(weights),
            log_earned=log(earned / (earned.row_sums + _LEAST_SUM) + _LEAST_SHARE) + log_served,
            share=share,
            log_served=log_served + zero,
            log_multiplier_change=log(sum(others, change).small + _LEAST_CHANGE) + zero,
            log_stray_over_error=log((stray + _LEAST_POWER) / (error + _LEAST_POWER)),
            log_error_over_signal=_log((error * now.power + TINY) / (now.signal + _LEAST_POWER)),
        )


def _log(x: Matrix) -> Matrix:
    return log(x + _LEAST_POWER)
