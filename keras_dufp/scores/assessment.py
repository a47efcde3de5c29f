"""All that a beamformer reaches on the user's own problem."""

import functools
from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.algebra.entrywise import maximum, minimum, over, row_max
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.batching import Batched
from keras_dufp.channels.error_models import ISOTROPIC, ErrorModel
from keras_dufp.downlink import drawn
from keras_dufp.downlink.merit import TOLERANCE, estimated_shortfall
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.scores import evaluation, goals
from keras_dufp.scores.quantiles import order_statistics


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
    return _assessments(problem, **options)


def _assess_chunk(
    chunk: Keywords, seed: tf.Tensor, gamma: float, num_draws: int, error_model: ErrorModel
) -> Assessment:
    link, V, rates_in, num_blocks = evaluation.drawn_chunk(
        chunk, seed, num_draws, error_model, None
    )
    count, at = chunk["channel"].shape[0], drawn.outcome(link, V, V.power)

    def block(index: tf.Tensor) -> tf.Tensor:
        rates = rates_in(index)
        return tf.concat([goals.objective_draws(link, V, rates), rates], 0)

    # The quantile, and then the ends of its interval.
    sides = (0, 1, -1) if link.has_floors and error_model is ISOTROPIC else (0,)
    ranks = [goals.rank_of(gamma, num_draws, side) for side in sides]
    found = order_statistics(block, num_blocks, count * (1 + link.users), num_draws, ranks)
    assert at.power is not None
    shortfall = 0.0 * at.power
    if link.has_floors:
        reached = (goals.shares(link, V, x[count:, None], 1)[0] for x in found)
        shortfall, *ends = (row_max(1 - maximum(x, 0)) for x in reached)
        if ends:
            estimate = drawn.of_carriers(link, estimated_shortfall(link, V, gamma))
            shortfall = minimum(maximum(estimate, ends[0]), ends[1])
        shortfall = maximum(shortfall, 0) * over(shortfall, TOLERANCE)
    return Assessment(
        objective=goals.as_reported(link, found[0][:count]),
        power=at.power.data[:, 0, 0, 0],
        shortfall=shortfall.data[:, 0, 0, 0],
        rates=tf.reshape(found[0][count:], [count, link.users]),
        readings=at.readings.data[:, 0, :, 0] if at.readings else tf.zeros([count, 0]),
    )


_assessments = Batched(functools.partial(evaluation.compiled_if_possible, _assess_chunk))
