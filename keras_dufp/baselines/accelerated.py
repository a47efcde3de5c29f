"""The fastest peers: WMMSE with extrapolation, and with greedy user selection before it.

They compute in float32 and under XLA, on the kernels of our own models.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import compiled
from keras_dufp.arguments import checks
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.baselines.rules.extrapolation import extrapolated
from keras_dufp.batching import Batched
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.solvers import search


@tf.autograph.experimental.do_not_convert
def extrapolated_wmmse(
    H: Any,
    power: Any = None,
    noise: Any = None,
    iterations: int = 12,
    weights: Any = None,
    error_variance: Any = None,
    **cell: Any,
) -> Any:
    """Error-aware WMMSE from RZF, with Nesterov's extrapolation. It computes in float32.

    A channel's momentum starts again whenever its objective falls. Each iteration is one solve,
    and one update of the multipliers.

    Args:
        iterations: How many; 0 gives the start.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    return _run(H, given | cell, iterations, selects=False)


@tf.autograph.experimental.do_not_convert
def greedy_wmmse(
    H: Any,
    power: Any = None,
    noise: Any = None,
    iterations: int = 20,
    weights: Any = None,
    error_variance: Any = None,
    *,
    nmse: Any = None,
) -> Any:
    """Greedy user selection, and then `extrapolated_wmmse` on the chosen users.

    It adds the user who raises the rate of error-aware MMSE filters most, one by one, and keeps
    the best set that it meets.

    Args:
        iterations: Of WMMSE.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    return _run(H, given | {"nmse": nmse}, iterations, selects=True)


def _run(H: Any, given: dict[str, Any], iterations: int, selects: bool) -> Any:
    problem = problem_for(H, given).simplest()
    count = np.int32(checks.check_count("iterations", iterations, least=0))
    return _SOLVERS[selects](problem, iterations=count)


def _solver(selects: bool) -> Batched:
    @Batched
    @compiled
    def solve(chunk: Keywords, iterations: tf.Tensor) -> tf.Tensor:
        link = link_of(chunk, tf.float32)
        weights = link.weights * search.greedy(link) if selects else link.weights
        return link.beamformer(extrapolated(link._replace(weights=weights), iterations))

    return solve


_SOLVERS = {selects: _solver(selects) for selects in (False, True)}
