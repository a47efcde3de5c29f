"""The least power for given rates, by uplink-downlink duality.

Beams that give some SINRs as receivers of an uplink give the same in the downlink, for the same
total power. In the uplink, the best receivers for given powers are the MMSE filters.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, compiled, eye, ridge
from keras_dufp.algebra.entrywise import exp, finite, inverse_root, minimum, over, root
from keras_dufp.algebra.inverse import dominant_inverse
from keras_dufp.algebra.loops import repeat
from keras_dufp.arguments import checks
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.batching import Batched
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.limits import project, unit_columns
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.rescaling import link_of

# In bit/s/Hz. No SNR that the checks let through reaches it, and its SINR does not overflow.
_GREATEST_RATE = 60.0


@tf.autograph.experimental.do_not_convert
def least_power(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    *,
    min_rate: Any,
    iterations: int = 50,
    **others: Any,
) -> Any:
    """The least power that gives each user `min_rate`, by uplink-downlink duality.

    For exact channels it is the optimum. Given an error, it counts that as noise, which does not
    keep the floors on the outage rates. Where they are out of reach within `power`, each user gets
    the same share of the SINR that it needs, with no warning; `assess` says where.

    Args:
        iterations: How many. Channels at the edge of feasibility need the most.
        **others: It takes `nmse`, and refuses `weights` and the keywords of cells and carriers.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "min_rate": min_rate}
    problem = problem_for(H, given | others, (*given, "nmse"), "least_power")
    return _solve(problem, iterations=np.int32(checks.check_count("iterations", iterations)))


@Batched
@compiled
def _solve(chunk: Keywords, iterations: tf.Tensor) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    assert link.goal.min_rate is not None
    target = (exp(minimum(link.goal.min_rate, _GREATEST_RATE) * math.log(2)) - 1) * link.is_on

    def iterate(_: tf.Tensor, q: Matrix) -> Matrix:
        _, cost, leakage = _receivers(link, q)
        exact = _powers(target * cost, leakage)
        fits = over(1 - exact.row_sums, 0)
        # Until the targets fit, full power is shared out by need. The root damps oscillations.
        balanced = _shares(root(q * target * cost * (1 + q @ leakage)))
        return finite(exact) * fits + balanced * (1 - fits)

    q = repeat(iterations, iterate, _shares(target))
    beams, cost, leakage = _receivers(link, q)
    need = minimum(q / (1 + q @ leakage), target * cost)
    return link.beamformer(project(link, beams * root(_powers(need, leakage.T))))


def _receivers(link: Link, q: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """MMSE filters of norm 1, 1 over their gains, and at (k, j) what filter j hears of user k."""
    beams = unit_columns(ridge.solve(link.H * root(q), ridge.Ridge(1 + error_load(link, q))))
    gains = link.responses(beams).abs2
    return beams, inverse_root(gains.diagonal).abs2, gains.off_diagonal + link.error_variance.T


def _powers(need: Matrix, leakage: Matrix) -> Matrix:
    """The row `p = need (1 + p leakage)`. It is huge where no powers reach the SINRs."""
    return need @ dominant_inverse(eye(need.columns, need.dtype) - leakage * need)


def _shares(row: Matrix) -> Matrix:
    return row * inverse_root(row.row_sums).abs2
