"""`predict_channel` and its axes."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.prediction import arguments, quantised, timeline
from keras_dufp.prediction.bins import as_real, sizes_of
from keras_dufp.prediction.chunks import predict_in_chunks


@tf.autograph.experimental.do_not_convert
def predict_channel(
    soundings: Any,
    *,
    times: Any = None,
    ahead: Any = None,
    user_antennas: int = 1,
    sites: int = 1,
    error_floor: Any = None,
) -> tuple[Any, Any]:
    """The channel at a moment after the newest sounding, and the covariance of its error.

    It needs no speed, carrier or noise level, and works in any units. It removes the phase, timing
    and gain that a radio gives each sounding, and trusts noisy soundings and bands less. No
    gradient passes through it.

    Args:
        soundings: Noisy channel estimates, complex `[..., T, F, L, K N]`: the oldest first, on F
            bands in order of frequency. An entry of 0 was not sounded. Each user's last 16 count.
        times: When they were taken, in any unit: a list of T, or an array that broadcasts to
            `[..., T, K]`. By default 0, 1, 2 and so on.
        ahead: How long after the newest sounding of any user, in that unit; broadcasts to `[...]`.
            By default the median interval of `times`.
        user_antennas: N, the neighbouring columns that belong to one user.
        sites: The equal, neighbouring groups of antennas that are each predicted on their own.
        error_floor: The error that the soundings cannot show, such as that of quantised reports,
            as a share of their mean power; broadcasts to `[..., K]`. It is added to `C`.
            Soundings that repeat, exactly or in direction, need it; 0 says that they are exact.

    Returns:
        `H`, `[..., F, L, K N]`, and `C`, `[..., 1, K, L, L]`, the `error_covariance` of every band.
        They have the type of `soundings`. `H` is 0 where nothing was ever sounded.

    Raises:
        ValueError: If an argument is invalid, or if soundings repeat and `error_floor` is None. In
            a `tf.function` these raise `InvalidArgumentError`; under XLA their `C` is NaN.
    """
    refuse_fork()
    soundings = arguments.check_soundings(soundings, user_antennas, sites)
    times = arguments.check_times(times, soundings, user_antennas)
    ahead = arguments.check_ahead(ahead, soundings)
    floor = arguments.check_error_floor(error_floor, soundings, user_antennas)
    arguments.check_values(soundings, times, user_antennas)
    given = soundings, times, ahead, floor
    soundings, times, ahead, floor = (x if x is None else tf.stop_gradient(x) for x in given)
    H, C = _predict(soundings, times, ahead, floor, int(user_antennas), int(sites))
    if any(map(tf.is_tensor, given)) or not tf.executing_eagerly():
        return H, C
    return H.numpy(), C.numpy()


def _predict(
    soundings: tf.Tensor,
    times: tf.Tensor | None,
    ahead: tf.Tensor | None,
    floor: tf.Tensor | None,
    size: int,
    sites: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Three graphs, so that a new shape traces only the two small ones."""
    *batch, count, bands, antennas, columns = sizes_of(soundings)
    users = columns // size
    soundings = tf.reshape(soundings, [-1, count, bands, antennas, columns])
    if times is not None:
        times = tf.broadcast_to(as_real(times), [*batch, count, users])
        times = tf.reshape(times, [-1, count, users])
    if ahead is not None:
        ahead = tf.reshape(as_real(ahead) + tf.zeros(batch, tf.float64), [-1])
    x, times = _by_user(soundings, times, ahead, size, sites)
    if floor is None:
        floor = quantised.default_floor(x, [*batch, users, sites])
    else:
        floor = tf.broadcast_to(as_real(floor)[..., None], [*batch, users, sites])
    H, C = predict_in_chunks(x, times, tf.reshape(floor, [-1]))
    H, C = _by_cell(H, C, users, sites, soundings.dtype)
    return (
        tf.reshape(H, [*batch, bands, antennas, columns]),
        tf.reshape(C, [*batch, 1, users, antennas, antennas]),
    )


@tf.function(autograph=False, reduce_retracing=True)
def _by_user(
    soundings: tf.Tensor, times: tf.Tensor | None, ahead: tf.Tensor | None, size: int, sites: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each site's view of a user is predicted as if it were a user: `[series K S, T, N, F, L]`."""
    _, count, bands, antennas, columns = sizes_of(soundings)
    users, at_site = columns // size, antennas // sites
    x = tf.reshape(soundings, [-1, count, bands, sites, at_site, users, size])
    x = tf.transpose(x, [0, 5, 3, 1, 6, 2, 4])
    times = times if times is None else tf.linalg.matrix_transpose(times)
    times = timeline.before_target(times, ahead, tf.reduce_any(x != 0, [2, 4, 5, 6]))
    x, times = timeline.recent(
        tf.reshape(x, [-1, count, size, bands, at_site]),
        tf.reshape(tf.tile(times, [1, 1, sites]), [-1, count]),
    )
    return tf.cast(x, tf.complex128), times


@tf.function(autograph=False, reduce_retracing=True)
def _by_cell(
    H: tf.Tensor, C: tf.Tensor, users: Any, sites: int, dtype: tf.DType
) -> tuple[tf.Tensor, tf.Tensor]:
    _, size, bands, at_site = sizes_of(H)
    H = tf.reshape(tf.cast(H, dtype), [-1, users, sites, size, bands, at_site])
    # Sites err independently, so their covariances lie on the diagonal.
    C = tf.reshape(tf.cast(C, dtype), [-1, sites, at_site, 1, at_site])
    return tf.transpose(H, [0, 4, 2, 5, 1, 3]), C * tf.eye(sites, dtype=dtype)[:, None, :, None]
