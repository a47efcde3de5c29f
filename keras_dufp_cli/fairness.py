"""Measures of how evenly users are served, from their rates and weights, each `[n, K]`.

Each is a mean over the channels. Users of weight 0 do not count, and if none counts it is None.
"""

import numpy as np

_LEAST_SERVED_RATE = 0.01
# One user with no rate must not hide what the others get.
_LEAST_RATE = 1e-3


def least_rate(rates: np.ndarray, weights: np.ndarray) -> float | None:
    """The least `rate_k / w_k`."""
    return _mean((rates / np.ma.masked_equal(weights, 0)).min(-1))


def geometric_mean(rates: np.ndarray, weights: np.ndarray) -> float | None:
    logarithms = np.log(np.maximum(rates, _LEAST_RATE))
    return _mean(np.ma.exp((weights * logarithms).sum(-1) / np.ma.masked_equal(weights.sum(-1), 0)))


def share_served(rates: np.ndarray, weights: np.ndarray) -> float | None:
    return _mean(np.ma.masked_array(rates >= _LEAST_SERVED_RATE, weights == 0))


def _mean(values: np.ma.MaskedArray) -> float | None:
    return float(values.mean()) if values.count() else None
