"""Decides whether a user's radio keeps its phase, timing and gain, and mends it if not."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.prediction import doppler, holes, offsets, statistics, tuning, units
from keras_dufp.prediction.bins import as_real, chosen, count_of, each, if_needed, scaled, to_bins
from keras_dufp.prediction.tones import Clock, Tones, mean_shift


class Steadied(NamedTuple):
    soundings: tf.Tensor  # Without the mean Doppler shift, and with a guess in each hole
    drifts: tf.Tensor
    gain_spread: tf.Tensor  # The standard deviation of the logarithm of the amplitude
    clock: Clock  # In the unit that fits them best
    tones: Tones


class _Rivals(NamedTuple):
    """The fits to the soundings as given and as aligned."""

    tones: Tones
    given: tf.Tensor  # The phasors that take out the mean Doppler shift
    bins: tf.Tensor
    model: doppler.Model
    as_given: tf.Tensor  # Log-likelihoods, less what alignment gains by chance
    as_aligned: tf.Tensor


def steadied(x: tf.Tensor, missing: tf.Tensor, clock: Clock) -> Steadied:
    """The soundings as given or without their offsets, whichever the model finds likelier."""
    has_holes = tf.reduce_any(missing, [1, 2, 3, 4])
    beams = offsets.strongest_beams(x)
    turns = offsets.turns(x, beams, clock.sounded)

    def filled() -> tuple[tf.Tensor, tf.Tensor]:
        whole = holes.from_nearest(x * turns, missing, clock.times) * tf.math.conj(turns)
        return whole, offsets.strongest_beams(whole)

    whole, beams = if_needed(has_holes, filled, (x, beams))
    log_gains = offsets.log_gains(whole * turns, clock.sounded)
    aligned = scaled(turns, each(tf.exp(-log_gains), x))
    few = tf.signal.ifft(scaled(beams, tf.sqrt(count_of(beams, 4))))
    by_chance = tuning.EVIDENCE_PER_SOUNDING + tuning.EVIDENCE_PER_ENTRY * count_of(few, 2, 3, 4)

    def rivals(clock: Clock) -> _Rivals:
        """Both are fitted at once, as twice as many users."""
        tones, given = Tones.of(clock), each(tf.math.conj(mean_shift(whole, clock)), x)
        bins = to_bins(tf.concat([few * given, few * aligned], 0))
        past, with_target, sounded = (tf.concat([y, y], 0) for y in (*tones[:2], clock.sounded))
        model = doppler.fitted(bins, tones._replace(past=past, with_target=with_target), sounded)
        fits = tf.split(doppler.log_likelihood(bins, model.whitened(bins), model), 2)
        return _Rivals(tones, given, bins, model, fits[0], fits[1] - by_chance * clock.count)

    entries = count_of(x, 2, 3, 4)
    clock = units.likeliest(clock, entries, lambda tried: tf.maximum(*rivals(tried)[-2:]))
    tones, given, bins, model, as_given, as_aligned = rivals(clock)
    drifts = as_aligned > as_given

    def corrected() -> tf.Tensor:
        own_bins, own = tf.nest.map_structure(lambda y: tf.split(y, 2)[1], (bins, model))
        closer = aligned * offsets.corrections(own_bins, own.precision)
        own_bins = to_bins(few * closer)
        own = doppler.improved(own_bins, own, tones, clock.sounded)
        return closer * offsets.corrections(own_bins, own.precision)

    factors = chosen(drifts, if_needed(drifts, corrected, aligned), given)
    spread = tf.sqrt(statistics.mean(tf.square(log_gains), clock.sounded))
    return Steadied(whole * factors, drifts, as_real(drifts) * spread, clock, tones)
