"""Joint WMMSE over a carrier: shared precoders, fairness and scheduling in one iteration.

The objective's slopes at the users' mean rates are the weights, which all groups share. Streams
are dropped step by step while the beams converge, so that the others can take their place.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import (
    bounded_gradient,
    clip,
    exp,
    log,
    maximum,
    minimum,
    over,
    row_max,
    rsqrt,
    zeros_like,
)
from keras_dufp.algebra.split import foreign_power
from keras_dufp.downlink import multipliers
from keras_dufp.downlink.limits import allowed_streams, full_power
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.objectives import LEAST_USEFUL_RATE
from keras_dufp.downlink.quadratic import maximiser
from keras_dufp.downlink.rates import Reception
from keras_dufp.solvers import eigenbeams, selection
from keras_dufp.solvers.loop import Iterate, Surrogate, Wmmse, made_to_fit


class Tuning(NamedTuple):
    """Of one objective, chosen on generated UMi, UMa and RMa carriers.

    With x the logarithm of a user's mean rate, its weight tends to `dual * exp(-proportional x)`,
    and its dual moves by `exp(-integral x)` in each iteration.
    """

    iterations: dict[str, int]
    momentum: float = 0.85
    proportional: float = 0
    integral: float = 0
    relaxation: float = 1  # How far the logarithms of the weights go towards their target


TUNINGS = {
    "sum": Tuning({"fast": 3, "default": 8, "best": 16}),
    "proportional_fair": Tuning({"fast": 6, "default": 14, "best": 60}, 0.85, 1, 0, 0.7),
    "max_min": Tuning({"fast": 12, "default": 32, "best": 120}, 0, 2, 0.5, 0.5),
}
# Multipliers take time to settle, and so does a choice of few streams. Either takes this many times
# as many iterations.
_SLOWER = 1.5
# The shares of the iterations between which streams are dropped.
_FIRST_DROP, _LAST_DROP = 0.15, 0.8
# The exponent of the step in each stream's power, and the bound on the logarithm that it takes.
_POWER_STEP, _LONGEST_STEP = 0.5, 1.5
_LEAST_LOG_WEIGHT = -20.0
_GREATEST_GRADIENT = 1e4


class Schedule(NamedTuple):
    last: Matrix  # What the iterate's V was extrapolated from
    served: Matrix  # [1, K N] for each group: 1 for the streams that are left
    log_duals: Matrix  # [1, K]
    age: Matrix  # The iterations so far, for each band


Point = Iterate[Schedule]


def first_beams(link: Link) -> Matrix:
    """Beams of about the least leakage, in which strong users count for less than their gain."""
    bands, on = link.bands, over(link.weights, 0) * over(link.gain)
    snr = bands.over_carrier(link.gain) / bands.length / (1 + link.error_variance)
    loads = on * rsqrt(snr + TINY) / (1 + link.error_variance)
    return full_power(eigenbeams.least_leakage(link, eigenbeams.eigenbeams(link, 1), loads, 1))


class JointWmmse(Wmmse[Schedule]):
    def __init__(self, link: Link, objective: str, effort: str) -> None:
        super().__init__(link)
        self.tuning, self.is_fair = TUNINGS[objective], objective != "sum"
        factor = 1 if link.structure.has_one_limit and link.total_streams is None else _SLOWER
        self.iterations = round(self.tuning.iterations[effort] * factor)
        self.priorities = link.bands.over_carrier(link.weights) / link.bands.length

    def start(self, V: Matrix) -> Point:
        V, age = (
            allowed_streams(self.link._replace(total_streams=None), V),
            self.link.weights.row_sums,
        )
        log_duals = zeros_like(self.priorities) if self.tuning.integral else _log(self.priorities)
        return self.first_iterate(V, Schedule(V, over(V.column_power), log_duals, zeros_like(age)))

    def weights(self, at: Point, heard: Reception) -> Matrix:
        if not self.is_fair:
            return self.link.weights
        tuning, (level, on) = self.tuning, self._log_rates(heard)
        target = at.memory.log_duals - (tuning.integral + tuning.proportional) * level
        # The first weights know nothing yet, so they are not kept.
        kept = (1 - tuning.relaxation) * over(at.memory.age, 0)
        weights = exp(_normalised(kept * _log(at.weights) + (1 - kept) * target, on))
        return weights * over(self.link.weights, 0)

    def maximise(self, surrogate: Surrogate, at: Point) -> Point:
        """WMMSE's beams, with a step in each stream's power: at high SINR its own is too short."""
        link, u, g = self.link, surrogate.u, surrogate.heard.g
        D = multipliers.ridge(link, u.gram.trace, at.multipliers)
        # The two terms of the objective's slope in the logarithm of a stream's power.
        benefit = link.bands.sums(((1 + g).solve(surrogate.amplitudes).gram @ g).diagonal)
        harm = link.bands.sums(foreign_power(u, link.responses(at.V), link.user_antennas))
        profit = _log(benefit) - _log(harm + at.V.column_inner(D @ at.V))
        factor = exp(_POWER_STEP / 2 * clip(profit, -_LONGEST_STEP, _LONGEST_STEP))
        served = self._served(surrogate, at)
        V = maximiser(link, u, D, surrogate.amplitudes) * (factor * served)
        return at._replace(V=V, memory=at.memory._replace(served=served))

    def step(self, index: tf.Tensor, at: Point, proposal: Point, surrogate: Surrogate) -> Point:
        V, (last, _, log_duals, age) = bounded_gradient(proposal.V, _GREATEST_GRADIENT), at.memory
        if self.tuning.integral:
            level, on = self._log_rates(surrogate.heard)
            log_duals = _normalised(log_duals - self.tuning.integral * level, on)
        # Full momentum would carry a fading stream through zero, and revive it.
        fading = minimum(V.column_power / (last.column_power + TINY), 1)
        return proposal._replace(
            V=V + (V - last) * (self.tuning.momentum * fading),
            memory=Schedule(V, proposal.memory.served, log_duals, age + 1),
        )

    def finish(self, at: Point) -> Matrix:
        return made_to_fit(self.link, at.memory.last)

    def _log_rates(self, heard: Reception) -> tuple[Matrix, Matrix]:
        """Of each user's mean rate, for max-min over its weight; and whether it has any."""
        link = self.link
        rates = link.bands.over_carrier(heard.rates(link.max_rate)) / link.bands.length
        shares = rates / (self.priorities + TINY) if self.tuning.integral else rates
        return log(shares + LEAST_USEFUL_RATE), over(rates, 0) * over(self.priorities, 0)

    def _served(self, surrogate: Surrogate, at: Point) -> Matrix:
        done = (self.link.bands.maxima(at.memory.age) + 1) / self.iterations
        progress = clip((done - _FIRST_DROP) / (_LAST_DROP - _FIRST_DROP), 0, 1)
        rates = surrogate.heard.stream_rates(self.link.max_rate)
        return selection.scheduled(
            self.link, at.memory.served, rates, surrogate.weights, progress, self.is_fair
        )


def _log(x: Matrix) -> Matrix:
    """Rounding can leave a quadratic form just under 0."""
    return log(maximum(x, 0) + TINY**2)


def _normalised(logits: Matrix, on: Matrix) -> Matrix:
    """The greatest among the users who are on becomes 0."""
    greatest = row_max(logits + (1 - on) * 10 * _LEAST_LOG_WEIGHT)
    return clip(logits - greatest, _LEAST_LOG_WEIGHT, 0)
