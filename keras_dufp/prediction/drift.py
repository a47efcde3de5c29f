"""Decides whether a user's radio keeps its phase, timing and gain, and mends it if not."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.prediction import doppler, holes, offsets, statistics, tuning
from keras_dufp.prediction.bins import as_real, chosen, count_of, each, if_needed, scaled, to_bins
from keras_dufp.prediction.tones import Clock, Tones, mean_shift


class Steadied(NamedTuple):
    soundings: tf.Tensor  # Without the mean Doppler shift, and with a guess in each hole
    drifts: tf.Tensor
    gain_spread: tf.Tensor  # The standard deviation of the logarithm of the amplitude


def steadied(x: tf.Tensor, missing: tf.Tensor, tones: Tones, clock: Clock) -> Steadied:
    """The soundings as given or without their offsets, whichever the model finds likelier."""
    has_holes = tf.reduce_any(missing, [1, 2, 3, 4])
    beams = offsets.strongest_beams(x)
    turns = offsets.turns(x, beams, clock.sounded)

    def filled() -> tuple[tf.Tensor, tf.Tensor]:
        whole = holes.from_nearest(x * turns, missing, clock.times) * tf.math.conj(turns)
        return whole, offsets.strongest_beams(whole)

    whole, beams = if_needed(has_holes, filled, (x, beams))
    log_gains = offsets.log_gains(whole * turns, clock.sounded)
    given = each(tf.math.conj(mean_shift(whole, clock)), x)
    aligned = scaled(turns, each(tf.exp(-log_gains), x))

    # Both are fitted at once, as twice as many users.
    few = tf.signal.ifft(scaled(beams, tf.sqrt(count_of(beams, 4))))
    bins = to_bins(tf.concat([few * given, few * aligned], 0))
    past, with_target, sounded = (tf.concat([y, y], 0) for y in (*tones[:2], clock.sounded))
    twice = tones._replace(past=past, with_target=with_target)
    model = doppler.fitted(bins, twice, sounded)
    as_given, as_aligned = tf.split(doppler.log_likelihood(bins, model.whitened(bins), model), 2)
    by_chance = tuning.EVIDENCE_PER_SOUNDING + tuning.EVIDENCE_PER_ENTRY * count_of(few, 2, 3, 4)
    drifts = as_aligned - as_given > by_chance * clock.count

    def corrected() -> tf.Tensor:
        own_bins, own = tf.nest.map_structure(lambda y: tf.split(y, 2)[1], (bins, model))
        closer = aligned * offsets.corrections(own_bins, own.precision)
        own_bins = to_bins(few * closer)
        own = doppler.improved(own_bins, own, tones, clock.sounded)
        return closer * offsets.corrections(own_bins, own.precision)

    factors = chosen(drifts, if_needed(drifts, corrected, aligned), given)
    spread = tf.sqrt(statistics.mean(tf.square(log_gains), clock.sounded))
    return Steadied(whole * factors, drifts, as_real(drifts) * spread)
