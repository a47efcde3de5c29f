"""Beamformers in closed form."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra import compiled
from keras_dufp.arguments.keywords import DEFAULTS
from keras_dufp.arguments.problems import Problem
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.batching import Batched
from keras_dufp.downlink.limits import full_power
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.solvers import gram, starts

# For methods that ignore the noise, so that channels may be in any units.
_POWER_ALONE = {"power": DEFAULTS["power"]}


@tf.autograph.experimental.do_not_convert
def matched_filter(H: Any, power: Any = 10.0) -> Any:
    """`H` scaled to full power."""
    return _batched_matched_filter(Problem.of(H, {"power": power}, defaults=_POWER_ALONE))


@tf.autograph.experimental.do_not_convert
def zf(H: Any, power: Any = 10.0) -> Any:
    """Zero forcing, with equal power for every user whose channel is not zero.

    Where it does not exist (K > L, or dependent users), the beams are those of the
    pseudo-inverse of the unit-norm channels.
    """
    return _zf(Problem.of(H, {"power": power}, defaults=_POWER_ALONE))


@tf.autograph.experimental.do_not_convert
def rzf(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    **cell: Any,
) -> Any:
    """Regularised zero forcing with equal power; error-aware if given an error.

    The beams are the columns of `H (H^H H + diag(K (noise / power + error_variance)))^-1`.
    Weights matter only in that 0 switches a user off; K counts the users who are on. A user of
    several antennas counts as its strongest eigenbeams, and the result is scaled to fit the limits.
    On a carrier they are the eigenbeams of each group of bands, and with `total_streams` those of
    greatest weight times SNR.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    return _batched_rzf(problem_for(H, given | cell))


@compiled
def _matched_filter(chunk: Keywords) -> tf.Tensor:
    link = link_of({name: x for name, x in chunk.items() if name != "weights"}, tf.float64)
    return link.beamformer(starts.matched_filter(link, equal_powers=False))


@Batched
@tf.function(jit_compile=True, autograph=False)
def _zf(chunk: Keywords) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    beams = gram.loaded_directions(gram.geometry_of(link), 0.0)
    return link.beamformer(full_power(beams))


@compiled
def _rzf(chunk: Keywords) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    return link.beamformer(starts.rzf(link))


STARTS = {"matched_filter": _matched_filter, "rzf": _rzf}
_batched_matched_filter, _batched_rzf = Batched(_matched_filter), Batched(_rzf)
