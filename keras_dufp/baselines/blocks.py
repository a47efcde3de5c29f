"""Block diagonalisation."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra import Blocks, Matrix, compiled
from keras_dufp.algebra.eigen import eigenvectors
from keras_dufp.algebra.entrywise import maximum, over, root
from keras_dufp.algebra.loops import repeat
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.batching import Batched
from keras_dufp.downlink.limits import filled, unit_columns
from keras_dufp.downlink.parameters import CARRIER, ERRORS, Keywords, matrix_size, stream_count
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.solvers import eigenbeams, gram


@tf.autograph.experimental.do_not_convert
def block_diagonalisation(
    H: Any, power: Any = None, noise: Any = None, weights: Any = None, **cell: Any
) -> Any:
    """Each user's eigenbeams in the null space of the others, with weighted water-filling.

    With `streams`, it spares only that many of each user's strongest directions. It needs as many
    antennas as streams in all, is scaled to fit limits on antennas or sites, and refuses errors,
    `serving` and the keywords of carriers.
    """
    for name in (*ERRORS, "serving", *CARRIER):
        if cell.get(name) is not None:
            raise ValueError(f"Block diagonalisation cannot honour `{name}`.")
    given = {"power": power, "noise": noise, "weights": weights} | cell
    problem = problem_for(H, given)
    if (needed := stream_count(problem)) > (antennas := matrix_size(problem)[0]):
        raise ValueError(
            f"Block diagonalisation needs an antenna for each of the {needed} streams; lower "
            f"`streams`. Received: {antennas} antennas"
        )
    return _solve(problem)


@Batched
@compiled
def _solve(chunk: Keywords) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    H, weights = link.H @ eigenbeams.receivers(link), link.each_stream(link.weights)
    geometry = gram.geometry_of(link._replace(H=H, weights=weights))
    beams = gram.loaded_directions(geometry, 0.0)
    if link.user_antennas > 1:
        # A user's zero-forcing beams span what the others leave it. Their eigenbeams follow.
        beams = beams / maximum((H.adjoint @ beams).diagonal.real, 1e-100)
        spare = Blocks.of(beams.adjoint @ beams, link.user_antennas)
        beams = unit_columns(beams @ eigenvectors(spare)) * geometry.active
    gains = (H.adjoint @ beams).column_power
    V = beams * root(_water_filling(gains, weights))
    return link.beamformer(filled(link, V))


def _water_filling(gains: Matrix, weights: Matrix) -> Matrix:
    """`max(w level - 1 / gain, 0)`, with a sum of 1. Each round drops those under the water."""
    floor = 1 / maximum(gains, 1e-100)

    def powers(on: Matrix) -> Matrix:
        level = (1 + floor.dot(on)) / maximum(weights.dot(on), 1e-100)
        return (weights * level - floor) * on

    first = over(gains, 1e-12) * over(weights, 0)
    return maximum(powers(repeat(gains.columns, lambda _, on: over(powers(on), 0), first)), 0)
