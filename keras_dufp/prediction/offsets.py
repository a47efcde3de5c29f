"""The phase, timing and gain that a radio gives each sounding of a user."""

import math

import tensorflow as tf

from keras_dufp.algebra import hermitian
from keras_dufp.prediction import noise, statistics, tuning
from keras_dufp.prediction.bins import (
    abs2,
    as_complex,
    as_real,
    count_of,
    each,
    flat,
    from_bins,
    phasor,
    scaled,
    sizes_of,
    to_bins,
    turns_of,
)


def strongest_beams(x: tf.Tensor) -> tf.Tensor:
    """The soundings on a few beams in place of the antennas. Those show the offsets as well."""
    beams, (*_, bands, antennas) = tf.signal.fft(x), sizes_of(x)
    count = tf.minimum(tf.maximum(tuning.BINS_FOR_OFFSETS // bands, tuning.FEWEST_BEAMS), antennas)
    power = tf.reduce_sum(abs2(beams), [2, 3])
    shares = tf.math.divide_no_nan(power, tf.reduce_sum(power, 2, keepdims=True))
    best = tf.sort(tf.math.top_k(tf.reduce_sum(shares, 1), count).indices)
    by_beam = tf.gather(tf.transpose(beams, [0, 4, 1, 2, 3]), best, batch_dims=1)
    return scaled(tf.transpose(by_beam, [0, 2, 3, 4, 1]), tf.math.rsqrt(count_of(x, 4)))


def turns(x: tf.Tensor, beams: tf.Tensor, sounded: tf.Tensor) -> tf.Tensor:
    """The phasors `[users, T, 1, F, 1]` that give all soundings the newest's phase and timing.

    Each is matched to the one before, which is most like it. That also removes the mean Doppler
    shift, and no beamformer depends on that.
    """
    bins = to_bins(x)
    share = tf.math.divide_no_nan(noise.floor(bins), tf.reduce_mean(abs2(x), [2, 3, 4]))
    cleanest = statistics.least(share, sounded)[:, None]
    usable = sounded & (1 - share >= (1 - tuning.MOST_NOISE_OF_REFERENCE) * (1 - cleanest))
    usable |= sounded & (share <= cleanest)
    first = tf.argmax(tf.cast(usable, tf.int32), 1, tf.int32)[:, None]
    before = tf.maximum(statistics.previous(usable), first)

    products = beams * tf.math.conj(statistics.taken(beams, before))
    bands = tf.range(count_of(x, 3))
    slopes = _timing(products)[..., None] * bands
    phases = turns_of(tf.reduce_sum(tf.reduce_sum(products, [2, 4]) * phasor(-slopes), 2))
    steps = slopes + phases[..., None]
    total = steps + tf.cumsum(steps * as_real(usable)[..., None], 1, exclusive=True)
    newest = statistics.taken(total, statistics.last(usable))[:, None]
    return phasor(newest - total)[:, :, None, :, None]


def _timing(products: tf.Tensor) -> tf.Tensor:
    """The slope, in turns a band, at which most of each beam's products add up: `[users, T]`.

    Beams have Doppler shifts of their own, so it is their powers that are added.
    """
    bands = sizes_of(products)[3]
    size = tuning.DELAY_OVERSAMPLING * bands

    def padded(x: tf.Tensor, length: int) -> tf.Tensor:
        return tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[0, length - bands]])

    # Twice as many delays as bands fix the sum at all others.
    coarse = abs2(tf.signal.fft(padded(tf.linalg.matrix_transpose(products), 2 * bands)))
    lags = tf.signal.ifft(as_complex(tf.reduce_sum(coarse, [2, 3])))[..., :bands]
    fine = tf.math.real(tf.signal.fft(padded(lags, size)))
    peak = tf.argmax(fine, 2, tf.int32)
    low, top, high = (tf.gather(fine, (peak + by) % size, batch_dims=2) for by in (-1, 0, 1))
    vertex = tf.math.divide_no_nan(high - low, 2 * (2 * top - low - high))
    return (as_real(peak) + tf.clip_by_value(vertex, -0.5, 0.5)) / as_real(size)


def log_gains(x: tf.Tensor, sounded: tf.Tensor) -> tf.Tensor:
    """Of the amplitudes of soundings that are turned alike, `[users, T]`, with a mean of 0."""
    power = tf.reduce_mean(abs2(x), [2, 3, 4])
    level = scaled(x, each(tf.math.reciprocal_no_nan(tf.sqrt(power)), x))
    _, extra = noise.excess(to_bins(level), sounded)
    logs = tf.math.log(tf.where(sounded, power * tf.maximum(1 - extra, 0.05), 1)) / 2
    return tf.where(sounded, logs - statistics.mean(logs, sounded)[:, None], 0)


@tf.function(autograph=False)
def corrections(bins: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
    """The phasors of a Gauss-Newton step in each sounding's phase and timing, on `y^H R^-1 y`."""
    users, size, *_ = sizes_of(bins)
    x, bands = from_bins(bins), count_of(bins, 3)
    ramp = (tf.range(bands) - (bands - 1) / 2) / bands
    slopes = tf.stack([flat(bins), flat(to_bins(scaled(x, ramp[:, None])))], 2)
    weighted = hermitian.unpacked(precision)[:, :, :, None, None] * slopes[:, None]
    forms = tf.matmul(
        tf.reshape(weighted, [users, size, 2 * size, -1]),
        tf.reshape(slopes, [users, size, 2, -1]),
        adjoint_b=True,
    )
    forms = tf.reshape(tf.linalg.matrix_transpose(forms), [users, 2 * size, size, 2])
    descent = -tf.reduce_sum(tf.math.imag(forms[..., 0]), 2)
    curvature = tf.reshape(tf.math.real(forms), [users, 2 * size, 2 * size])
    ridge = tuning.RIDGE * count_of(bins, 2, 3, 4) + 1e-9 * tf.linalg.trace(curvature)
    curvature += each(ridge, curvature) * tf.eye(2 * size, dtype=tf.float64)
    step = tf.linalg.cholesky_solve(tf.linalg.cholesky(curvature), descent[..., None])
    phase, slope = tf.split(tf.reshape(step, [users, size, 2]) / (2 * math.pi), 2, 2)
    return phasor(phase + slope * ramp)[:, :, None, :, None]
