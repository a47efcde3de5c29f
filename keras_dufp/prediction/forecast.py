"""The prediction for bands that were all sounded at the same times."""

import tensorflow as tf

from keras_dufp.algebra.loops import repeat
from keras_dufp.prediction import (
    covariance,
    doppler,
    drift,
    holes,
    jitter,
    static,
    statistics,
    tuning,
)
from keras_dufp.prediction.bins import (
    abs2,
    as_real,
    count_of,
    each,
    from_bins,
    if_needed,
    scaled,
    to_bins,
)
from keras_dufp.prediction.doppler import Model
from keras_dufp.prediction.tones import Clock, Tones


def forecast(
    x: tf.Tensor, wanted: tf.Tensor, clock: Clock, ageing: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Channels `[users, N, F, L]`, and their errors' covariances over beams, `[users, L, L]`.

    Args:
        x: The soundings, which are 0 wherever they are not `wanted`.
        wanted: Those of these entries that are 0 are holes.
        clock: Their times.
        ageing: For a user with one sounding, the share of its power that has changed since.
    """
    power = abs2(x)
    missing = wanted & (power == 0)
    entries = tf.reduce_sum(as_real(wanted), [1, 2, 3, 4])
    share = tf.math.divide_no_nan(entries, clock.count * count_of(x, 2, 3, 4))
    gain = statistics.mean(tf.reduce_mean(power, [2, 3, 4]), clock.sounded)
    x = scaled(x, each(tf.math.reciprocal_no_nan(tf.sqrt(gain)), x))

    x, drifts, gain_spread, clock, tones = drift.steadied(x, missing, clock)
    bins, model = _fitted(to_bins(x), missing, tones, clock)
    whitened = model.whitened(bins)
    mean, variance = doppler.wiener(model, whitened, tones)

    variance *= each(covariance.surprise(model, whitened, clock), variance)
    mean, variance = static.allowed_for(mean, variance, bins, whitened, model, clock)
    variance += covariance.of_aliases(model, tones, clock, variance)
    variance += covariance.of_holes(model, wanted, missing, clock)
    found = mean, variance
    mean, variance = if_needed(
        drifts, lambda: jitter.allowed_for(*found, bins, model, clock), found
    )
    # The next gain is as uncertain as the last ones were, and a low guess keeps promises.
    mean = scaled(mean, each(tf.exp(-gain_spread), mean))
    C = covariance.in_beams(variance, whitened, tf.maximum(share * count_of(x, 3), 1))

    def held() -> tuple[tf.Tensor, tf.Tensor]:
        newest = statistics.taken(bins, statistics.last(clock.sounded))
        samples = tf.maximum(share * count_of(x, 2, 3), 1)
        kept = each(1 - tuning.FADING * ageing, newest)
        return scaled(newest, kept), covariance.of_one_sounding(newest, ageing, samples)

    mean, C = if_needed(clock.count == 1, held, (mean, C))
    H = scaled(from_bins(mean), each(tf.sqrt(gain), mean))
    return H, scaled(C, each(tf.math.divide_no_nan(gain, share), C))


def _fitted(
    bins: tf.Tensor, missing: tf.Tensor, tones: Tones, clock: Clock
) -> tuple[tf.Tensor, Model]:
    """The model, and the bins with the values that it gives their holes."""
    fit = bins, doppler.fitted(bins, tones, clock.sounded)

    def fill(_: tf.Tensor, fit: tuple[tf.Tensor, Model]) -> tuple[tf.Tensor, Model]:
        filled = holes.most_likely(fit[0], missing, fit[1])
        return filled, doppler.improved(filled, fit[1], tones, clock.sounded)

    has_holes = tf.reduce_any(missing, [1, 2, 3, 4])
    return if_needed(has_holes, lambda: repeat(tuning.FILLING_ROUNDS, fill, fit), fit)
