"""Error-aware WMMSE on the K x K correlation matrix, steered by the network.

At full power an iterate is fixed by two numbers for each user (Björnson, Bengtsson and Ottersten
2014): a share of a virtual uplink power, which sets the directions, and a share of the downlink
power. The network corrects both. It sees only quantities that do not depend on units, phases or
the antenna basis. Shares span many decades, so they are kept as logarithms.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Diagonal, Matrix, eye
from keras_dufp.algebra.entrywise import (
    exp,
    first_greatest,
    log,
    maximum,
    minimum,
    over,
    root,
    softplus,
    zeros_like,
)
from keras_dufp.algebra.loops import repeat, where_needed
from keras_dufp.downlink.limits import unit_columns
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.outage import by_delta_method
from keras_dufp.downlink.rates import reception
from keras_dufp.solvers import gram, search
from keras_dufp.solvers.loop import Rule
from keras_dufp.solvers.network import Network, Scaling, scaled
from keras_dufp.solvers.tuning import HANDICAP

# Stored weights were trained with all of the following, so none of it may change.
_FEATURES = {
    "log_sinr": Scaling(-10, 12, 4),
    "log_share": Scaling(-12, 4, 3),
    "log_uplink_over_share": Scaling(-3, 3),
    "log_profit": Scaling(),
    "log_alignment": Scaling(-8, 0, 2),
    "log_snr": Scaling(-8, 12, 4),
    "error_share": Scaling(),
    "leakage_share": Scaling(),
    "log_weight": Scaling(-3, 3),
    "log_earned": Scaling(-8, 3, 3),
    "log_cost": Scaling(0, 6),
    "share": Scaling(unit=0.5),
    "log_served": Scaling(0, 4, 2),
    "log_strength": Scaling(-10, 3, 3),
    "log_crowding": Scaling(unit=3, offset=1),
    "log_error_over_signal": Scaling(-8, 3, 3, 1),
}
# What each control does at its greatest, in the logarithm of what it acts on.
_PRIORITY, _ACCELERATION, _DAMPING, _LOADING, _DUALITY, _BOOST = 6, 4, 2, 3, 1.5, 3
# Bounds on the differences of logarithms that the controls multiply.
_PROFIT, _DAMPED_GAP, _DUALITY_GAP = Scaling(-3, 3), Scaling(-4, 4), Scaling(-8, 8)
# An edge's weights fade where their sum is under these: of overlap, and of harm over the noise.
_SLIGHT_OVERLAP, _SLIGHT_HARM = 1e-3, 0.02
# These keep logarithms and quotients finite.
_LEAST_SHARE, _LEAST_POWER, _LEAST_ALIGNMENT, _LEAST_SUM, _LEAST = 1e-6, 1e-9, 1e-12, 1e-18, 1e-20
_LEAST_LOG_SHARE, _GREATEST_LOG_LOAD, _LOG_WEIGHT = -25.0, 40, Scaling(-20, 20)
_SWITCHED_OFF, _NO_BEAM = -1e4, 1e15
# Sums of exponentials within these bounds, and their gradients, fit in float32 with no shift.
_LOGIT, _NOTHING = Scaling(-65, 65), 1e-33
# With four antennas for each user, the last layers alone lose under 0.03 % from a start in which
# each beam keeps this share of its user's gain, and no user's power is off by more than this.
_FINISHING_LAYERS, _AMPLE_ALIGNMENT, _SLIGHT_PROFIT = 2, 0.4, 0.1


class Shares(NamedTuple):
    mix: Matrix  # [K, K]: see `gram.mixing`
    coupling: Matrix  # [K, K]: see `gram.couplings`
    log_share: Matrix  # [1, K], of the downlink's power
    memory: Matrix  # The network's


class _Proposal(NamedTuple):
    """What plain WMMSE would do at an iterate, and what the network is told."""

    log_uplink: Matrix
    log_amplitude: Matrix
    log_profit: Matrix
    features: list[Matrix]
    edges: tuple[Matrix, ...]


class LearnedGram(Rule[Shares]):
    """An iteration is one layer of `network`. If it `selects`, it serves one of identical users."""

    def __init__(self, link: Link, network: Network, selects: bool) -> None:
        super().__init__(link)
        self.network, self.selects, self.geometry = network, selects, gram.geometry_of(link)
        # Powers are relative to each user's gain.
        error, self.weights = link.error_variance.small, link.weights.small
        self.disturbance = (1 + error) / self.geometry.gain
        self.log_disturbance, self.error_share = log(self.disturbance), error / (1 + error)
        self.overlap = self.geometry.correlation.abs2.off_diagonal
        self.log_weight = _log(self.weights)
        if selects:
            kept = search.distinct(self.overlap, self.geometry.gain, self.weights)
            self.geometry = self.geometry._replace(active=self.geometry.active * kept)

    def start(self, V: Matrix) -> Shares:
        coupling = ((unit_columns(V).adjoint @ self.link.H).small * self.geometry.scale).abs2
        return self._first(coupling, V.column_power.small)

    def start_from_rzf(self) -> Shares:
        """It forms no V. If it `selects`, it leaves out a user who is clearly in the way."""
        geometry, active = self.geometry, self.geometry.active
        load = gram.error_aware_load(geometry, self.link.error_variance) / geometry.gain
        mix, load = gram.mixing(geometry, load + _NO_BEAM * (1 - active))
        if self.selects:
            self.geometry = geometry._replace(active=search.pruned(mix, load, self.weights, active))
        return self._first(gram.couplings(geometry, mix, load)[0], active)

    def iterate(self, index: tf.Tensor, at: Shares) -> Shares:
        """With every control at 0 this is one error-aware WMMSE iteration."""
        plain = self._propose(at)
        controls, memory = self.network.controls(
            index, plain.features, plain.edges, exp(at.log_share), at.memory
        )
        priority, acceleration, damping, loading, duality, boost = controls
        shift = (
            _PRIORITY * priority
            + _ACCELERATION * acceleration * plain.log_profit
            + _DAMPING * damping * _DAMPED_GAP(at.log_share - plain.log_uplink)
        )
        log_uplink = self._log_shares(plain.log_uplink + shift)
        log_load = self.log_disturbance - log_uplink + _LOADING * loading
        mix, load = gram.mixing(self.geometry, exp(minimum(log_load, _GREATEST_LOG_LOAD)))
        coupling, beam_power = gram.couplings(self.geometry, mix, load)

        log_amplitude = plain.log_amplitude + shift - softplus(-log_load)
        log_share = self._log_shares(2 * log_amplitude + log(beam_power))
        # The two shares agree at a stationary point, so moving between them speeds convergence.
        log_share += _DUALITY * duality * _DUALITY_GAP(log_uplink - log_share) + _BOOST * boost
        return Shares(mix, coupling, self._log_shares(log_share), memory)

    def run_as_needed(self, at: Shares) -> Shares:
        """All layers; but only the last ones from a start that leaves next to nothing to earn."""
        first, active = self.network.layers - _FINISHING_LAYERS, self.geometry.active
        is_off = over(self._propose(at).log_profit.abs2, _SLIGHT_PROFIT**2)
        is_crowded = over(_AMPLE_ALIGNMENT - at.coupling.diagonal, 0)
        at = where_needed(
            over((is_off + is_crowded).dot(active), 0), lambda x: self.run(x, first), at
        )
        return repeat(_FINISHING_LAYERS, lambda index, x: self.iterate(index + first, x), at)

    def finish(self, at: Shares) -> Matrix:
        return gram.with_shares(self.geometry, at.mix, exp(at.log_share / 2) * self.geometry.active)

    def or_one_user(self, at: Shares, link: Link, gamma: float) -> Shares:
        """`at`, or all power to the user who earns most alone, if that is clearly better."""
        active, gain = self.geometry.active, self.geometry.gain
        link = link._replace(weights=self.weights, error_variance=link.error_variance.small)

        def merit(coupling: Matrix, share: Matrix) -> Matrix:
            heard, strays = coupling * share.T * gain, share.T * link.error_variance
            others = Diagonal((heard + strays).off_diagonal.column_sums.settle())
            own = Diagonal(root(coupling.diagonal * share * gain))
            return by_delta_method(link, reception(own, others, 1.0), strays, gamma)[0]

        alone = (first_greatest(self.weights * log(1 + gain) * active) * active).settle()
        identity = eye(gain.columns, gain.dtype)
        lead = merit(identity, alone) - (1 + HANDICAP) * merit(
            at.coupling, exp(at.log_share) * active
        )
        wins = over(lead, 0).settle()
        log_share = at.log_share * (1 - wins) + _SWITCHED_OFF * wins * (1 - alone)
        return at._replace(mix=at.mix * (1 - wins) + identity * wins, log_share=log_share)

    def _first(self, coupling: Matrix, power: Matrix) -> Shares:
        mix, memory = zeros_like(self.geometry.correlation), self.network.empty_memory(power)
        return Shares(mix, coupling, self._log_shares(_log(power)), memory)

    def _propose(self, at: Shares) -> _Proposal:
        active, log_share, log_disturbance = (
            self.geometry.active,
            at.log_share,
            self.log_disturbance,
        )
        share, crosstalk = exp(log_share) * active, at.coupling.off_diagonal
        heard = crosstalk * share.T
        leakage = heard.column_sums
        interference = leakage + self.disturbance

        log_weight = self.log_weight - self.log_weight.row_inner(share)
        log_alignment = log(at.coupling.diagonal + _LEAST_ALIGNMENT)
        log_interference = log(interference)
        log_sinr = log_alignment + log_share - log_interference
        rate = softplus(log_sinr)
        log_load = log_weight + log_sinr - rate - log_interference + log_disturbance
        log_total_load = self._log_total(log_load)
        log_uplink = maximum(log_load - log_total_load, _LEAST_LOG_SHARE)
        harm = (crosstalk * (exp(log_uplink - log_disturbance) * active)).T
        cost = 1 + harm.column_sums
        log_cost = log(cost)
        # What more power would gain this user, over what it would cost all users: 1 at an optimum.
        log_profit = _PROFIT(log_weight + log_sinr - rate - log_share - log_total_load - log_cost)

        log_served = -_log(share.row_inner(share) + _LEAST_SHARE)
        earned = exp(_LOG_WEIGHT(log_weight)) * rate * active
        strength, crowd = log_weight - log_disturbance, self.overlap * share.T
        crowding = crowd.column_sums + _SLIGHT_OVERLAP
        features = scaled(
            _FEATURES,
            log_sinr=log_sinr,
            log_share=log_share + log_served,
            log_uplink_over_share=log_uplink - log_share,
            log_profit=log_profit,
            log_alignment=log_alignment,
            log_snr=-log_disturbance - log_served,
            error_share=self.error_share,
            leakage_share=leakage / interference,
            log_weight=log_weight,
            log_earned=_log(earned / (earned.row_sums + _LEAST_SUM) + _LEAST_SHARE) + log_served,
            log_cost=log_cost,
            share=share,
            log_served=log_served + zeros_like(share),
            log_strength=strength - self._log_total(strength) + log_served,
            log_crowding=log(crowding),
            log_error_over_signal=_log(self.error_share + _LEAST_POWER)
            + log_disturbance
            - log_alignment,
        )
        edges = (
            crowd / crowding,
            heard / (leakage + _SLIGHT_HARM * self.disturbance + _LEAST_POWER),
            harm / (cost - (1 - _SLIGHT_HARM)),
        )
        log_amplitude = log_weight + (log_sinr - log_interference) / 2
        return _Proposal(log_uplink, log_amplitude, log_profit, features, edges)

    def _log_total(self, logits: Matrix) -> Matrix:
        """The log of the sum of `exp(logits)` over the users who are on."""
        return log((exp(_LOGIT(logits)) * self.geometry.active + _NOTHING).row_sums)

    def _log_shares(self, logits: Matrix) -> Matrix:
        shares = _LOGIT(logits) - self._log_total(logits)
        return maximum(shares + _SWITCHED_OFF * (1 - self.geometry.active), _LEAST_LOG_SHARE)


def _log(x: Matrix) -> Matrix:
    return log(maximum(x, _LEAST))
