"""What is maximised: one function of an `Outcome` for each objective.

On a carrier the rates, the power and the readings are means over the bands.
"""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import log, over, row_max
from keras_dufp.algebra.replay import Program, on_rows

# In bit/s/Hz. The first keeps the logarithm of an unserved user's rate, and its gradient, finite.
_LEAST_RATE, _NO_MINIMUM = 1e-6, 1e9
_LEAST_POWER = 1e-30


class Outcome(NamedTuple):
    """In the caller's units. Each row of the matrices is an outcome of its own."""

    rates: Matrix  # [., K]
    weights: Matrix  # [1, K]: 0 for a user who does not count
    power: Matrix | None = None  # [., 1]
    readings: Matrix | None = None  # [., P]
    circuit_power: Matrix | None = None
    values: tf.Tensor | None = None  # The numbers that an own objective reads


def _max_min(x: Outcome) -> Matrix:
    on = over(x.weights, 0)
    return -row_max(-(x.rates / (x.weights + (1 - on)) + _NO_MINIMUM * (1 - on))) * row_max(on)


# Own objectives join these under a digest of their program.
OBJECTIVES: dict[str, Callable[..., Matrix]] = {
    "sum": lambda x: x.rates.dot(x.weights),  # eq. 4
    "proportional_fair": lambda x: log(x.rates + _LEAST_RATE).dot(x.weights),
    "max_min": _max_min,
    "energy_efficiency": lambda x: x.rates.dot(x.weights) / (x.power + x.circuit_power),
    "least_power": lambda x: 0.0 * x.rates[:, :1] - log(x.power + _LEAST_POWER),
}
OF_RATES_ALONE = ("sum", "proportional_fair", "max_min")
# These gain from no second derivative, and the first two may leave a user with nothing.
SUMS = ("sum", "energy_efficiency")
WITHOUT_CURVATURE = (*SUMS, "least_power", "max_min")


def registered(program: Program) -> str:
    """The name under which a user's function of rates, power and readings is an objective."""

    def objective(x: Outcome) -> Matrix:
        assert x.power is not None
        readings = (x.readings or x.power[:, :0]).like(x.rates)
        values = tf.cast(x.values, x.rates.dtype)
        data = on_rows(
            lambda rates, power, readings: program([rates, power[:, 0], readings], values),
            x.rates.data,
            x.power.like(x.rates).data,
            readings.data,
        )
        return x.rates.holding(data)

    OBJECTIVES.setdefault(name := f"own_{program.digest}", objective)
    return name
