"""Simple answers, and the choice among beamformers that keeps the solver from losing to them."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import first_greatest, log2_1p, over, zeros_like
from keras_dufp.algebra.groups import group_sums
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import errors, forms
from keras_dufp.downlink.lagrangian import SHORTFALL_PRICE
from keras_dufp.downlink.limits import allowed_streams, full_power, project, unit_columns
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.merit import Merit, merit
from keras_dufp.solvers import eigenbeams, tuning


class Candidate(NamedTuple):
    V: Matrix
    # By this share of the objective it must beat the best before it. The merit is an estimate.
    handicap: float = tuning.HANDICAP
    shares: Matrix | None = None  # Of its common rate


def fitted(link: Link, V: Matrix) -> Matrix:
    """Private beams, scaled to meet the limits and caps, beside an empty common stream."""
    V = forms.within_caps(link, allowed_streams(link, V), fills=True)
    return beside([V, zeros_like(V[:, :1])]) if link.structure.has_common_stream else V


def single_user(link: Link) -> Matrix:
    """In each group, the eigenbeams of the user who earns most alone."""
    V = unit_columns(link.served_part(eigenbeams.eigenbeams(link, tuning.EIGEN_ITERATIONS)))
    rates = group_sums(log2_1p(eigenbeams.strengths(link, V)), link.users)
    V *= link.each_stream(first_greatest(rates * link.bands.sums(link.weights)))
    # What an antenna or a site may not send goes to the others.
    rounds = 0 if link.structure.has_one_limit else tuning.FILLING_ROUNDS
    return repeat(rounds, lambda _, V: project(link, full_power(V)), V) if rounds else V


def statistical_beams(link: Link) -> Matrix:
    """The leading eigenvectors of `H_k H_k^H + C_k`, for when the errors hold most of the gain."""
    assert link.error_covariance is not None
    C, size = link.bands.sums(link.error_covariance), link.user_antennas
    first = constant((np.arange(link.H.columns) % size == 0)[None] * 1.0, C.dtype)

    def multiply(_: tf.Tensor, V: Matrix) -> Matrix:
        return unit_columns(errors.own_times(C, V) + eigenbeams.correlated(link, V))

    V = eigenbeams.eigenbeams(link, 0) * first
    return repeat(tuning.COVARIANCE_ITERATIONS, multiply, V) * link.each_stream(link.is_on)


def best_of(link: Link, candidates: list[Candidate], gamma: float) -> Matrix:
    """Floors come before the objective. One loop serves all, so the merit is compiled once."""
    first, count = candidates[0].V, len(candidates)
    if count == 1:
        return first
    handicaps, picks = (
        tf.constant([x.handicap for x in candidates], first.dtype),
        tf.eye(count, dtype=first.dtype),
    )
    shares = next((x.shares for x in candidates if x.shares), None)

    def compare(index: tf.Tensor, carry: tuple[Matrix, Merit]) -> tuple[Matrix, Merit]:
        to_beat = carry[1]
        flags = tf.unstack(tf.gather(picks, index))
        V, *rest = (x.V.like(first) * flag for x, flag in zip(candidates, flags, strict=True))
        found = merit(link, V := sum(rest, V).settle(), gamma, shares)
        lead = (found.value - to_beat.value) / (found.scale + to_beat.scale) * 2
        lead -= SHORTFALL_PRICE * (found.shortfall - to_beat.shortfall)
        # The first is taken as it is.
        better = over(over(lead - tf.gather(handicaps, index), 0) + flags[0], 0)
        return tf.nest.map_structure(lambda x, y: x * better + y * (1 - better), (V, found), carry)

    zero = zeros_like(first.power)
    return repeat(count, compare, (first, Merit(zero, zero, zero)))[0]
