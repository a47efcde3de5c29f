"""Quantised reports, such as a PMI. They repeat, so their changes do not show their error."""

import numpy as np
import tensorflow as tf

from keras_dufp.prediction import statistics
from keras_dufp.prediction.bins import abs2, as_complex, each

# Two measurements leave a larger share of their power in other directions, even at 60 dB.
_SAME_DIRECTION = 1e-8
_REPEATING_SHARE = 0.2
# Enough to notice reports, at little cost.
_TIMES_LOOKED_AT, _BANDS_LOOKED_AT = 16, 4


def floor_covariance(x: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
    """A white error `[users, L, L]`, with that share of the mean power of what was sounded."""
    power = tf.reshape(abs2(x), [tf.shape(x)[0], -1])
    identity = tf.eye(tf.shape(x)[-1], batch_shape=[1], dtype=tf.float64)
    return as_complex(each(share * statistics.mean(power, power > 0), identity) * identity)


def repeats_directions(soundings: np.ndarray, user_antennas: int, sites: int) -> np.ndarray:
    """Which users, `[..., K]`, often have a direction that they had before, in any gain."""
    step = -(-soundings.shape[-3] // _BANDS_LOOKED_AT)
    x = soundings[..., -_TIMES_LOOKED_AT:, ::step, :, :].astype(complex)
    *batch, count, bands, antennas, columns = x.shape
    x = x.reshape(-1, count, bands * sites, antennas // sites, columns).transpose(0, 4, 2, 1, 3)
    # One entry has no direction.
    heard = np.count_nonzero(x, axis=-1) > 1
    x = x * heard[..., None] / np.where(heard, np.linalg.norm(x, axis=-1), 1)[..., None]
    alike = abs(x @ x.conj().swapaxes(-2, -1)) ** 2 > 1 - _SAME_DIRECTION
    repeats, chances = np.tril(alike, -1).any(-1), heard & (heard.cumsum(-1) > 1)
    found, possible = (
        y.reshape(*batch, columns // user_antennas, -1).sum(-1) for y in (repeats, chances)
    )
    return found > _REPEATING_SHARE * possible
