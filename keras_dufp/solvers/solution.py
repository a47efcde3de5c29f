"""What a solver gives, in the caller's units."""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.merit import estimated_shortfall


class Solution(NamedTuple):
    V: Any
    # With floors, 1 minus the share of them that V meets: one number for each channel or carrier.
    shortfall: Any = None


def solution_of(link: Link, V: Matrix, gamma: float) -> Solution:
    beams = link.beamformer(V)
    if not link.has_floors:
        return Solution(beams)
    missed = link.bands.spread(estimated_shortfall(link, V.stopped, gamma))
    each_band = link.bands.unpack(missed, link.batch_shape)
    rank = link.score_shape.shape[0]
    first = each_band[(slice(None),) * rank + (0,) * (beams.shape.rank - rank)]
    return Solution(beams, tf.ensure_shape(first, beams.shape[:rank]))
