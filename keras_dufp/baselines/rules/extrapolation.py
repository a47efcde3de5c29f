"""WMMSE with Nesterov's extrapolation, and restarts (O'Donoghue and Candès 2015)."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.batches import for_many_inverses, spanned
from keras_dufp.algebra.entrywise import over, zeros_like
from keras_dufp.algebra.span import dense
from keras_dufp.downlink.link import Link
from keras_dufp.solvers import starts
from keras_dufp.solvers.loop import Iterate, Surrogate, Wmmse, made_to_fit

# Under this share of its last value, the objective has fallen, and the momentum starts again.
_RESTART_BELOW = 0.999
# The momentum is `age / (age + _NESTEROV_DELAY)`.
_NESTEROV_DELAY = 3


class History(NamedTuple):
    last: Matrix  # What the iterate's V was extrapolated from
    value: Matrix  # The objective, one iteration earlier
    age: Matrix  # Iterations since the last restart


class Extrapolated(Wmmse[History]):
    """`V <- V_t + momentum (V_t - V_t-1)`, where V_t is the t-th result of WMMSE."""

    def start(self, V: Matrix) -> Iterate[History]:
        zero = zeros_like(self.link.root_power)
        return self.first_iterate(V, History(V, zero, zero))

    def step(
        self,
        index: tf.Tensor,
        at: Iterate[History],
        proposal: Iterate[History],
        surrogate: Surrogate,
    ) -> Iterate[History]:
        value = self.link.bands.sums(
            surrogate.heard.rates(self.link.max_rate).dot(self.link.weights)
        )
        age = (at.memory.age + 1) * over(value - at.memory.value * _RESTART_BELOW, 0)
        V = proposal.V + (proposal.V - at.memory.last) * (age / (age + _NESTEROV_DELAY))
        return proposal._replace(V=V, memory=History(proposal.V, value, age))

    def finish(self, at: Iterate[History]) -> Matrix:
        return made_to_fit(self.link, dense(at.memory.last))


def extrapolated(link: Link, iterations: int | tf.Tensor) -> Matrix:
    """From error-aware RZF."""
    link = link.with_unit_weights()
    if link.structure.is_textbook and link.H.rows > link.H.columns:
        link = spanned(link, for_many_inverses)
    return Extrapolated(link).solve(starts.general_rzf(link), iterations)
