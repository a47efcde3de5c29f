"""The covariances over time of which a Doppler spectrum is a sum."""

import math
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import hermitian
from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import as_complex, as_real, phasor, scaled, sizes_of, turns_of


class Clock(NamedTuple):
    """When the soundings were taken, `[users, T]`. The moment to predict is time 0."""

    times: tf.Tensor  # In units of the usual gap between the user's soundings
    sounded: tf.Tensor

    @classmethod
    def of(cls, times: tf.Tensor, sounded: tf.Tensor) -> "Clock":
        """One sounding has no gap, so its time keeps its unit."""
        given = cls(times, sounded)
        usual = statistics.median(*given.gaps)[:, None]
        return cls(tf.where(sounded, times / tf.where(usual > 0, usual, 1), 0), sounded)

    @property
    def gaps(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The time since the sounding before, and whether there is one."""
        before = statistics.previous(self.sounded)
        return self.times - statistics.taken(self.times, before), self.sounded & (before >= 0)

    @property
    def count(self) -> tf.Tensor:
        return tf.reduce_sum(as_real(self.sounded), 1)


class Tones(NamedTuple):
    """For each of G narrow ranges of Doppler shifts, the covariances of a tone of power 1."""

    past: tf.Tensor  # Of the soundings, packed as in `hermitian`: [users, T T, G]
    with_target: tf.Tensor  # Of the moment to predict with the soundings, [users, T, G]
    shifts: tf.Tensor  # In turns a gap, [G]
    prior: tf.Tensor  # How likely each range is, [G]

    @classmethod
    def of(cls, clock: Clock) -> "Tones":
        users, size = sizes_of(clock.times)
        half = tf.maximum(tuning.SHIFTS_PER_SOUNDING * size, tuning.FEWEST_SHIFTS) // 2
        even = as_real(tf.range(-half, half)) / as_real(half)
        shifts = ((1 - tuning.WARP) * even + tuning.WARP * even**3) / 2
        widths = (1 - tuning.WARP + 3 * tuning.WARP * even**2) / as_real(2 * half)

        times = tf.pad(clock.times, [[0, 0], [0, 1]])[..., None]
        known = as_real(tf.pad(clock.sounded, [[0, 0], [0, 1]], constant_values=True))[..., None]

        def lines(at: tf.Tensor) -> tf.Tensor:
            tones = scaled(phasor(times * at), known)
            return tones[:, :, None] * tf.math.conj(tones[:, None])

        # Even soundings cannot tell a shift from its alias, which matters between them.
        alias = (2 * shifts) ** 4 / 2
        both = scaled(lines(shifts), 1 - alias) + scaled(lines(shifts - tf.sign(shifts)), alias)
        # A range of shifts loses its memory, unlike a line. The middle one is a static channel.
        spread = math.pi * (times[:, :, None] - times[:, None]) * (widths * tf.sign(shifts))
        both = scaled(both, tf.exp(-tf.square(spread) / 6))
        past = tf.reshape(hermitian.packed(both[:, :-1, :-1]), [users, size * size, 2 * half])
        prior = widths / (1 + tf.square(shifts / tuning.USUAL_SHIFT))
        return cls(past, both[:, -1, :-1], shifts, prior)

    def covariances(self, spectra: tf.Tensor) -> tf.Tensor:
        """`[users, T, T, bins]` of spectra `[users, G, bins]`."""
        users, size, _ = sizes_of(self.with_target)
        return tf.reshape(self.past @ spectra, [users, size, size, -1])

    def along(self, matrices: tf.Tensor) -> tf.Tensor:
        """`tr(A_g M)` for each tone's covariance A, `[users, G, bins]`."""
        users, size, _, bins = sizes_of(matrices)
        entries = tf.reshape(matrices, [users, size * size, bins])
        return tf.matmul(self.past, entries, transpose_a=True)


def mean_shift(x: tf.Tensor, clock: Clock) -> tf.Tensor:
    """The turn of each sounding that the user's mean Doppler shift explains, `[users, T]`."""
    before = statistics.taken(x, statistics.previous(clock.sounded))
    steps, (gaps, has_gap) = tf.reduce_sum(x * tf.math.conj(before), [2, 3, 4]), clock.gaps
    # Over a long gap the phase may have wrapped.
    weights = tf.abs(steps) * as_real(has_gap & (gaps < 1.5)) * gaps
    shifts = phasor(tf.math.divide_no_nan(turns_of(steps), gaps))
    shift = turns_of(tf.reduce_sum(as_complex(weights) * shifts, 1))
    # Over very short gaps, the turn is mostly noise.
    seen = tf.reduce_sum(as_real(weights > 0) * gaps, 1)
    shift *= tf.minimum(seen / tuning.GAPS_FOR_MEAN_SHIFT, 1)
    return phasor(shift[:, None] * clock.times)
