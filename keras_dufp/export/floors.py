"""The output that says by how much a model's beamformers miss their floors."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from keras_dufp.layers.adaptive_update import effort_in
from keras_dufp.layers.origin import origin_of
from keras_dufp.solvers.solution import solution_of


def shortfall_of(outputs: Sequence[tf.Tensor], layers: Sequence[keras.Layer]) -> tf.Tensor | None:
    """That of the last beamformers with floors that are among the outputs, if any are."""
    for V in reversed(outputs):
        if V.dtype.is_complex and (origin := origin_of(V)) and origin.link.has_floors:
            link = origin.link
            return solution_of(link, link.rescaled(V), effort_in(layers).gamma).shortfall
    return None
