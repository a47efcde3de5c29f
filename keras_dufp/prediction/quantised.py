"""Quantised reports, such as a PMI. They repeat, so their changes do not show their error."""

import math

import tensorflow as tf

from keras_dufp.prediction import statistics, timeline
from keras_dufp.prediction.arguments import some_users
from keras_dufp.prediction.bins import abs2, as_complex, as_real, each, scaled

# Two measurements leave a larger share of their power in other directions, even at 60 dB.
_SAME_DIRECTION = 1e-8
# Measurements in whole numbers repeat a direction now and then.
_REPEATING_SHARE = 0.2
_REPEATS = (
    "soundings that repeat exactly, or in direction, as quantised reports do. They cannot show "
    "their own error, so give its share of their power as `error_floor` (--error-floor). Give 0 "
    "if they are not quantised: a copy then counts as lost, and a constant channel as exact."
)


def floor_covariance(x: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
    """A white error `[users, L, L]`, with that share of the mean power of what was sounded."""
    power = tf.reshape(abs2(x), [tf.shape(x)[0], -1])
    identity = tf.eye(tf.shape(x)[-1], batch_shape=[1], dtype=tf.float64)
    return as_complex(each(share * statistics.mean(power, power > 0), identity) * identity)


def default_floor(x: tf.Tensor, shape: list) -> tf.Tensor:
    """Zeros `[..., K, S]`, unless the soundings of a user repeat, which is refused."""
    repeats = tf.reshape(_repeats(x), shape)
    if not tf.is_symbolic_tensor(repeats):
        if (which := repeats.numpy().any(-1)).any():
            raise ValueError(f"{some_users(which)} {_REPEATS}")
        return tf.zeros(shape, tf.float64)
    refusal = tf.debugging.Assert(~tf.reduce_any(repeats), [f"Some users have {_REPEATS}"])
    with tf.control_dependencies([refusal]):
        # XLA drops assertions, and no promise can be made from a covariance of NaN.
        return tf.where(repeats, as_real(math.nan), as_real(0))


@tf.function(autograph=False, input_signature=[tf.TensorSpec([None] * 5, tf.complex128)])
def _repeats(x: tf.Tensor) -> tf.Tensor:
    """Which users have a copy, or often a direction again, in any gain or phase."""
    has_copy = tf.reduce_any(timeline.copies(x), 1)
    power = tf.reduce_sum(abs2(x), 4, keepdims=True)
    # One entry has no direction.
    heard = tf.math.count_nonzero(abs2(x), 4) > 1
    x = scaled(x, tf.math.reciprocal_no_nan(tf.sqrt(power)))

    by_band, at_times = tf.transpose(x, [0, 2, 3, 1, 4]), tf.transpose(heard, [0, 2, 3, 1])
    places = tf.range(tf.shape(x)[1])
    pairs = at_times[..., None] & at_times[..., None, :] & (places < places[:, None])
    alike = abs2(tf.matmul(by_band, by_band, adjoint_b=True)) > 1 - _SAME_DIRECTION
    in_time = _is_often(tf.reduce_any(pairs & alike, 4), tf.reduce_any(pairs, 4), [2, 3])

    # A wideband report stands on every band.
    overlap = tf.reduce_sum(x[..., 1:, :] * tf.math.conj(x[..., :-1, :]), 4)
    pairs = heard[..., 1:] & heard[..., :-1]
    in_bands = _is_often(pairs & (abs2(overlap) > 1 - _SAME_DIRECTION), pairs, [1, 3])
    return has_copy | in_time | in_bands


def _is_often(found: tf.Tensor, possible: tf.Tensor, axes: list[int]) -> tf.Tensor:
    """For any antenna of each user."""
    count, most = (tf.reduce_sum(as_real(y), axes) for y in (found, possible))
    return tf.reduce_any(count > _REPEATING_SHARE * most, 1)
