"""The user's own problem on drawn channels: its objective, and how far its floors are met.

`rates` are the draws of `ErrorModel.wsr_draws` with no objective, `[n K, B]`.
"""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.draws import sampled_rows
from keras_dufp.algebra.entrywise import log, maximum, over
from keras_dufp.algebra.order import order_statistic
from keras_dufp.algebra.stacks import beside
from keras_dufp.arguments import objectives
from keras_dufp.downlink import drawn, forms
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.merit import TOLERANCE
from keras_dufp.downlink.objectives import OBJECTIVES
from keras_dufp.downlink.slopes import slopes_of

# Missing a floor by 1 % costs so many per cent of the objective. That is more than it earns.
_PENALTY = 4.0
# The penalty is in the logarithm of the share that is met, so that giving a floor up never pays.
_LEAST_SHARE = 1e-9
# The quantile's own noise would make training too cautious, so it is read a little high.
_LENIENCE = 0.3
# In standard deviations of the count of draws under the quantile.
_CONFIDENCE = 3.5


def aimed(link: Link, objective: Any) -> Link:
    """`link` with a loss's objective in place of its own, unless that is None."""
    if objective == "energy_efficiency" and link.goal.circuit_power is None:
        raise ValueError("objective='energy_efficiency' needs a model with `circuit_power`.")
    if not callable(objective):
        return link if objective is None else link.with_objective(objective)
    probes = link.goal.probes.number if link.goal.probes else 0
    name, values = objectives.program(objective, link.users, probes)
    values = tf.cast(values, link.H.dtype)
    return link._replace(goal=link.goal._replace(objective=name, objective_values=values))


def objective_draws(link: Link, V: Matrix, rates: tf.Tensor) -> tf.Tensor:
    """`[n, B]`."""
    at = drawn.outcome(link, V, sampled_rows(rates, link.users))
    return tf.reshape(OBJECTIVES[link.goal.objective](at).data, [-1, rates.shape[-1]])


def as_reported(link: Link, value: tf.Tensor) -> tf.Tensor:
    """The least power is found by its logarithm, and reported as 1 over the power."""
    return tf.exp(value) if link.goal.objective == "least_power" else value


def training_draws(
    link: Link, V: Matrix, draw: Callable[[str | None], tf.Tensor], gamma: float
) -> tf.Tensor:
    """The objective that `draw` gives, less a penalty for each floor that is missed, `[n, B]`."""
    if not link.has_floors:
        return draw(link.goal.objective)
    draws = objective_draws(link, V, rates := draw(None))
    reached, _ = shares(link, V, rates, rank_of(gamma, rates.shape[-1], _LENIENCE))
    typical = drawn.outcome(link, V, sampled_rows(tf.reduce_mean(rates, -1, True), link.users))
    scale = slopes_of(link.goal.objective, typical).scale.stopped
    return (
        draws
        - (_PENALTY * scale * maximum(-log(maximum(reached, 0) + _LEAST_SHARE), 0).row_sums).data[
            :, 0, 0
        ]
    )


def share_met(link: Link, V: Matrix, rates: tf.Tensor, gamma: float) -> tf.Tensor:
    """Of each problem's floors, `[n]`. One counts as met unless the draws show that it is not."""
    reached, exists = shares(link, V, rates, rank_of(gamma, rates.shape[-1], side=1))
    missed = over(1 - reached, TOLERANCE).row_sums / maximum(exists.row_sums, 1)
    return 1 - missed.data[:, 0, 0, 0]


def rank_of(gamma: float, count: int, side: float = 0) -> int:
    """That of the quantile; or with a `side` of -1 or 1, that of an end of its interval."""
    doubt = _CONFIDENCE * math.sqrt(count * gamma * (1 - gamma))
    return min(max(math.ceil(gamma * count + side * doubt - 1e-9), 1), count)


def shares(link: Link, V: Matrix, rates: tf.Tensor, rank: int) -> tuple[Matrix, Matrix]:
    """The share of each floor that is reached, which is 1 for none; and 1 where there is one."""
    goal, reached, exists = link.goal, [], []

    def share(value: Matrix, floor: Matrix) -> Matrix:
        return (value * over(floor, 0) + (1 - over(floor, 0))) / (floor + (1 - over(floor, 0)))

    if goal.min_rate:
        floor = drawn.of_carriers(link, goal.min_rate)
        quantile = rates if rates.shape[-1] == 1 else order_statistic(rates, rank)[:, None]
        reached.append(share(sampled_rows(quantile, link.users), floor))
        exists.append(over(floor, 0))
    if goal.probes and (floor := goal.probes.floor):
        worst = link.bands.over_groups(
            -share(forms.probe_readings(goal.probes, V), floor), tf.reduce_max
        )
        reached.append(drawn.of_carriers(link, -worst))
        exists.append(drawn.of_carriers(link, over(link.bands.over_groups(floor), 0)))
    return beside(reached), beside(exists)
