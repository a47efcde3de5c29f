"""Fairness within one band: WMMSE for the directions, and power control for the powers.

Let x be the logarithms of the users' powers, and `J = d rates / d x`. Each objective gives a step
in x, and the weights for which WMMSE turns the beams the right way. For max-min those are the
dual variables of SINR balancing (Schubert and Boche 2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix, eye
from keras_dufp.algebra.entrywise import clip, exp, inverse_root, log, maximum, over, root, row_max
from keras_dufp.algebra.groups import block_sums, group_sums
from keras_dufp.algebra.inverse import dominant_inverse
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import fp, multipliers
from keras_dufp.downlink.errors import stray_by_user, stray_power
from keras_dufp.downlink.limits import filled
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.solvers.loop import Iterate, Surrogate, Wmmse

_LONGEST_STEP = 1.5  # In x
_DAMPING = 0.7  # Of proportional fairness's fixed-point step
_MULTIPLIER_STEP_SIZE = 0.5  # Shorter than usual, since the powers move too
_DOMINANCE, _LEAST_SLOPE = 1.0001, 1e-9  # They keep J invertible where all is interference
_LEAST_RATE = 1e-12  # In nats. A user under it cannot be reached


class _Slopes(NamedTuple):
    """In nats. `J = diag(gain) - harm`."""

    rates: Matrix  # [1, K]
    gain: Matrix  # [1, K]
    harm: Matrix  # [K, K]: entry (k, j) is what user j's power costs user k
    cost: Matrix  # [1, K]: each user's power, weighted by the multipliers
    on: Matrix  # [1, K]


def _proportional_fair(at: _Slopes, weights: Matrix) -> tuple[Matrix, Matrix]:
    """`sum_k w_k log(rate_k)` is a weighted sum of rates with the weights `w_k / rate_k`."""
    duals = weights * at.on / (at.rates + TINY)
    benefit, harm = duals * at.gain, (at.harm * duals.T).column_sums
    price = maximum((benefit - harm).row_sums, 0) / (at.cost.row_sums + TINY)
    return _DAMPING * log((benefit + TINY) / (harm + price * at.cost + TINY)), duals


def _max_min(at: _Slopes, weights: Matrix) -> tuple[Matrix, Matrix]:
    """Newton's step towards equal `rate_k / w_k`, and the duals `J^-T cost`."""
    # In the logarithms of the rates, the step suits weak and strong users alike.
    per_rate = at.on / (at.rates + TINY)
    own = _DOMINANCE * at.gain * per_rate + 1 - at.on + _LEAST_SLOPE
    inverse = dominant_inverse(eye(own.columns, own.dtype) * own - at.harm * per_rate.T * at.on)
    duals = maximum((inverse * at.cost.T).column_sums, 0) * at.on
    level = log((at.rates + TINY) / (weights + TINY)) * at.on
    shortfall = (duals.dot(level) / (duals.row_sums + TINY) - level) * at.on
    step = inverse.row_inner(shortfall).T
    # Shortening the whole step keeps its direction.
    return step / maximum(root(row_max(step.abs2)) / _LONGEST_STEP, 1), duals * per_rate


class _Control(NamedTuple):
    step: Callable[[_Slopes, Matrix], tuple[Matrix, Matrix]]
    steps: int  # In each iteration. The duals of max-min are right only where the rates are level
    final_steps: int


_CONTROLS = {
    "proportional_fair": _Control(_proportional_fair, 1, 0),
    "max_min": _Control(_max_min, 3, 4),
}


class PowerControl(Wmmse[None]):
    """The first V must serve every user that is to be served."""

    def __init__(self, link: Link, objective: str) -> None:
        super().__init__(link._replace(weights=link.weights.small).with_unit_weights())
        self.control = _CONTROLS[objective]

    def start(self, V: Matrix) -> Iterate[None]:
        return self.first_iterate(V, None)

    def iterate(self, index: tf.Tensor, at: Iterate[None]) -> Iterate[None]:
        return super().iterate(index, repeat(self.control.steps, self._set_powers, at))

    def maximise(self, surrogate: Surrogate, at: Iterate[None]) -> Iterate[None]:
        """It turns the beams, and leaves each user's power as it is."""
        turned, each = super().maximise(surrogate, at), self.link.each_stream
        directions = turned.V * each(inverse_root(self._cost(turned)))
        return at._replace(V=directions * each(root(self._cost(at))))

    def meet_limits(self, at: Iterate[None]) -> Iterate[None]:
        V, updated = multipliers.meet_limits(self.link, at.V, at.multipliers, _MULTIPLIER_STEP_SIZE)
        return at._replace(V=V, multipliers=updated)

    def finish(self, at: Iterate[None]) -> Matrix:
        def fitted(at: Iterate[None]) -> Iterate[None]:
            return at._replace(V=filled(self.link, at.V, by_site=False))

        steps = self.control.final_steps
        return repeat(steps, lambda i, at: fitted(self._set_powers(i, at)), fitted(at)).V

    def _set_powers(self, _: tf.Tensor, at: Iterate[None]) -> Iterate[None]:
        link = self.link
        change, duals = self.control.step(self._slopes(at), link.weights)
        V = at.V * link.each_stream(exp(clip(change, -_LONGEST_STEP, _LONGEST_STEP) / 2))
        V *= multipliers.level(link, V, at.multipliers)
        return at._replace(V=V, weights=duals / (row_max(duals) + TINY))

    def _cost(self, at: Iterate[None]) -> Matrix:
        priced = at.V.column_inner(at.V * multipliers.of_antennas(self.link, at.multipliers))
        return group_sums(priced.small, self.link.users)

    def _slopes(self, at: Iterate[None]) -> _Slopes:
        link, V, wanted = self.link, at.V, over(self.link.weights, 0)
        heard = fp.receive(link, V, 1 + stray_power(link, V).small)
        u = fp.receivers(heard, wanted)
        crosstalk = block_sums((u.adjoint @ link.responses(V)).abs2.small, link.users)
        harm = crosstalk.off_diagonal + (stray_by_user(link, V).small * u.gram.trace.small).T
        rates = heard.rates().small * math.log(2)
        gain = (heard.own.gram + heard.interference).inverse_form(heard.own).trace.small
        return _Slopes(rates, gain, harm, self._cost(at), over(rates, _LEAST_RATE) * wanted)
