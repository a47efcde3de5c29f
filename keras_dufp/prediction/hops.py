"""Predicts each set of bands from the times at which it was sounded."""

import tensorflow as tf

from keras_dufp.prediction import ageing, covariance, statistics, tuning
from keras_dufp.prediction.bins import (
    abs2,
    as_real,
    each,
    flat,
    if_needed,
    scaled,
    sizes_of,
    unflat,
)
from keras_dufp.prediction.forecast import forecast
from keras_dufp.prediction.outliers import spoilt_bands
from keras_dufp.prediction.tones import Clock


def predict_users(x: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Channels `[users, N, F, L]` at time 0, and their errors' covariances `[users, L, L]`.

    A hop is a set of bands, and of a user's antennas, that were sounded at the same times. Usually
    there is one. Any others that were sounded at those times too help to predict it.
    """
    ever_heard = tf.reduce_any(abs2(x) > 0, 1)
    patterns = _patterns(x)
    x = scaled(x, as_real(~spoilt_bands(x)))
    is_lone = tf.reduce_any(tf.reduce_sum(as_real(patterns), 1) == 1, 1)
    rate = if_needed(is_lone, lambda: ageing.rate_of(x, times), tf.zeros_like(times[:, 0]))

    def predict_hop(left: tf.Tensor, H: tf.Tensor, C: tf.Tensor, total: tf.Tensor) -> tuple:
        first = tf.argmax(tf.cast(left, tf.int32), 1, tf.int32)
        sounded = tf.gather(patterns, first, axis=2, batch_dims=1)
        sounded &= tf.reduce_any(left, 1, keepdims=True)
        hop = left & tf.reduce_all(patterns == sounded[..., None], 1)
        helps = tf.reduce_all(patterns | ~sounded[..., None], 1)
        wanted = each(sounded, x) & (spread(helps) & ever_heard)[:, None]
        changed = ageing.changed(rate, statistics.taken(times, statistics.last(sounded)))
        new_H, new_C = forecast(
            scaled(x, as_real(wanted)), wanted, Clock.of(times, sounded), changed
        )
        # One covariance serves all bands, so it leans towards those that err most.
        weight = tf.reduce_sum(as_real(hop), 1) * tf.math.real(tf.linalg.trace(new_C))
        H = tf.where(spread(hop) & ever_heard, new_H, H)
        return left & ~hop, H, C + scaled(new_C, each(weight, C)), total + weight

    def spread(cells: tf.Tensor) -> tf.Tensor:
        return unflat(cells, x[..., 0])[..., None]

    users, *_, antennas = sizes_of(x)
    start = (
        tf.reduce_any(patterns, 1),
        tf.zeros_like(x[:, 0]),
        tf.zeros([users, antennas, antennas], x.dtype),
        tf.zeros([users], tf.float64),
    )
    _, H, C, total = tf.while_loop(
        lambda left, *_: tf.reduce_any(left),
        lambda *carry: tuple(map(tf.ensure_shape, predict_hop(*carry), [y.shape for y in start])),
        start,
    )
    C = covariance.at_antennas(scaled(C, each(tf.math.reciprocal_no_nan(total), C)))
    return H, C


def _patterns(x: tf.Tensor) -> tf.Tensor:
    """When each band of each of a user's antennas counts as sounded, `[users, T, N F]`."""
    heard = flat(tf.reduce_any(abs2(x) > 0, 4))
    ever = tf.reduce_any(heard, 1, keepdims=True)
    is_whole = statistics.mean(as_real(heard), ever) >= tuning.WHOLE_SHARE
    return heard | (ever & is_whole[..., None])
