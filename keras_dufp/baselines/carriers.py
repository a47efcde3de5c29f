"""What base stations run on a carrier, with no iterations on the rate."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra import compiled
from keras_dufp.arguments import checks
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.baselines.rules.greedy import greedy_schedule
from keras_dufp.batching import Batched
from keras_dufp.downlink.parameters import Keywords, matrix_size
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.solvers import starts


@tf.autograph.experimental.do_not_convert
def least_leakage(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    **cell: Any,
) -> Any:
    """The beams with the most signal over leakage and noise across each group of bands.

    Every stream has the same power, and the result is scaled to fit the limits. It is error-aware
    if given an error. With `total_streams` it serves those of greatest weight times SNR.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    return _least_leakage(problem_for(H, given | cell))


@tf.autograph.experimental.do_not_convert
def greedy_scheduler(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    objective: str = "proportional_fair",
    **cell: Any,
) -> Any:
    """A greedy scheduler with `rzf`. It computes in float32.

    Group by group, it adds the stream that raises the carrier's objective most, while any does,
    and it passes over the carrier three times. It knows that a rate under the slowest modulation
    is worth nothing, so it leaves a group empty if no user reaches 0.4 bit/s/Hz there.

    Args:
        objective: `"proportional_fair"` or `"sum"`.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    problem = problem_for(H, given | cell)
    checks.check_choice("objective", objective, ("proportional_fair", "sum"))
    return _greedy(problem, objective=objective)


@Batched
@compiled
def _least_leakage(chunk: Keywords) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    return link.beamformer(starts.least_leakage(link))


@Batched
@compiled
def _greedy(chunk: Keywords, objective: str) -> tf.Tensor:
    link = link_of(chunk, tf.float32).with_unit_weights()
    most = min(*matrix_size(chunk), chunk.get("total_streams", link.H.rows))
    return link.beamformer(greedy_schedule(link, objective, most))
