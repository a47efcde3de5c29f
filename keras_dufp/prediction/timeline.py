"""Which soundings count, and how long before the moment to predict they were taken."""

import math

import tensorflow as tf

from keras_dufp.prediction import statistics
from keras_dufp.prediction.bins import abs2, as_real, each, scaled, sizes_of

MOST_SOUNDINGS = 16


def before_target(times: tf.Tensor | None, ahead: tf.Tensor | None, heard: tf.Tensor) -> tf.Tensor:
    """Times `[series, K, T]` from the moment to predict, in usual intervals.

    That moment is the same for all users of a series, and counts from the newest of all their
    soundings. `heard` says which of the `times` have one, and `ahead` is `[series]`.
    """
    series, users, count = sizes_of(heard)
    if times is None:
        times, interval = tf.range(as_real(count)) + tf.zeros_like(heard, tf.float64), as_real(1)
    else:
        gaps = times - tf.concat([times[..., :1], times[..., :-1]], 2)
        gaps = tf.reshape(gaps, [series, users * count])
        interval = statistics.median(gaps, gaps > 0)[:, None, None]
    newest = tf.reduce_max(tf.where(heard, times, -math.inf), [1, 2], keepdims=True)
    # One time stamp shows no interval, so the time ahead counts as one.
    otherwise = as_real(1) if ahead is None else tf.where(ahead > 0, ahead, 1)[:, None, None]
    interval = tf.where(interval > 0, interval, otherwise)
    ahead = interval if ahead is None else ahead[:, None, None]
    return tf.where(heard, (times - newest - ahead) / interval, 0)


def recent(x: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Each user's last soundings and their times, `[users, T, ...]`."""
    if x.shape[1] is not None and x.shape[1] <= MOST_SOUNDINGS:
        return x, times
    heard = tf.cast(tf.reduce_any(x != 0, [2, 3, 4]), tf.int32)
    age = heard * tf.cumsum(heard, 1, reverse=True)
    is_it = tf.cast(
        age[:, None] == tf.range(tf.minimum(tf.shape(x)[1], MOST_SOUNDINGS), 0, -1)[:, None],
        tf.int32,
    )
    places = tf.argmax(is_it, 2, tf.int32)
    x, times = statistics.taken(x, places), statistics.taken(times, places)
    return scaled(x, each(tf.cast(tf.reduce_max(is_it, 2), x.dtype.real_dtype), x)), times


def copies(x: tf.Tensor) -> tf.Tensor:
    """Which soundings, `[users, T]`, equal the one before."""
    heard = tf.reduce_any(abs2(x) > 0, [2, 3, 4])
    before = statistics.previous(heard)
    is_same = tf.reduce_all(abs2(x - statistics.taken(x, before)) == 0, [2, 3, 4])
    return heard & (before >= 0) & is_same


def without_repeats(x: tf.Tensor) -> tf.Tensor:
    """A copy of the sounding before it was not sounded. If all are equal, nothing has changed."""
    is_copy = copies(x)
    is_new = tf.reduce_any(abs2(x) > 0, [2, 3, 4]) & ~is_copy
    changes = tf.reduce_sum(as_real(is_new), 1, keepdims=True) > 1
    return scaled(x, each(as_real(~(is_copy & changes)), x))
