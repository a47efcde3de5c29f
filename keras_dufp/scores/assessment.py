"""All that a beamformer reaches on the user's own problem."""

import functools
from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.algebra.entrywise import maximum, minimum, over, row_max
from keras_dufp.algebra.order import order_statistic
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.batching import Batched, Problem
from keras_dufp.channels.error_models import ISOTROPIC, ErrorModel
from keras_dufp.downlink import drawn
from keras_dufp.downlink.merit import TOLERANCE, estimated_shortfall
from keras_dufp.scores import evaluation, goals


class Assessment(NamedTuple):
    objective: Any
    power: Any
    shortfall: Any
    rates: Any
    readings: Any


@bridged
@tf.autograph.experimental.do_not_convert
def assess(
    H: Any,
    V: Any,
    *,
    gamma: float = 0.05,
    seed: int = 0,
    num_draws: int = 1000,
    error_model: Any = None,
    **link: Any,
) -> Assessment:
    """What any beamformers reach on a problem. On a carrier, these are means over its bands.

    Args:
        H: Channel estimates, complex `[..., L, K N]`.
        V: Beamformers of the same shape, or with one more column for a common stream.
        gamma, seed, num_draws, error_model: As for `robust_wsr`, whose draws these are.
        **link: The link keywords of `beamform`.

    Returns:
        A named tuple. `objective`, `[...]`, is the objective's `gamma` quantile; for
        `"least_power"` that is 1 over the power. `power`, `[...]`, is what V uses. `rates`,
        `[..., K]`, are the outage rates, with each user's share of a common stream. `readings` are
        the probes', `[..., P]`. `shortfall`, `[...]`, is 1 minus the greatest share of all floors
        that V meets, and exactly 0 if they are met to within 0.1 %. The draws' own noise would show
        as a shortfall, so it takes the solver's estimate of the outage rates, as far as the draws
        do not contradict that.
    """
    problem, options = evaluation.drawn_problem(
        H, V, link, gamma, seed, num_draws, error_model, True
    )
    found = _assessments(problem, **options)
    end = 3 + problem["channel"].shape[-1] // problem.get("user_antennas", 1)
    objective, power, shortfall = (found[..., i][()] for i in range(3))
    return Assessment(objective, power, shortfall, found[..., 3:end], found[..., end:])


def _assess_chunk(
    chunk: Problem, seed: tf.Tensor, gamma: float, num_draws: int, error_model: ErrorModel
) -> tf.Tensor:
    link, V, rates = evaluation.drawn_chunk(chunk, seed, num_draws, error_model, None)
    rank, at = goals.rank_of(gamma, rates), drawn.outcome(link, V, V.power)
    objective = goals.as_reported(
        link, order_statistic(goals.objective_draws(link, V, rates), rank)
    )
    assert at.power is not None
    shortfall = 0.0 * at.power
    if link.has_floors:

        def by_draws(side: int) -> Any:
            reached, _ = goals.shares(link, V, rates, goals.rank_of(gamma, rates, side))
            return row_max(1 - maximum(reached, 0))

        if error_model is ISOTROPIC:
            estimate = drawn.of_carriers(link, estimated_shortfall(link, V, gamma))
            shortfall = minimum(maximum(estimate, by_draws(1)), by_draws(-1))
        else:
            shortfall = by_draws(0)
        shortfall = maximum(shortfall, 0) * over(shortfall, TOLERANCE)
    rows = [x.data[:, 0, :, 0] for x in (at.power, shortfall, at.readings) if x]
    quantiles = tf.reshape(order_statistic(rates, rank), [-1, link.users])
    return tf.concat([objective[:, None], *rows[:2], quantiles, *rows[2:]], 1)


_assessments = Batched(functools.partial(evaluation.compiled_if_possible, _assess_chunk))
