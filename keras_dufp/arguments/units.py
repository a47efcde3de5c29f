"""Finds values whose units do not match, by the SNR that they give."""

import functools
import math

import numpy as np

from keras_dufp.arguments.warn import warn_caller
from keras_dufp.downlink.parameters import LIMITS, Keywords, trailing_shape, user_antennas_of

_PLAUSIBLE_SNR_DB = (-45, 90)
_GREATEST_SNR_DB = 150
_PLAUSIBLE_NMSE_DB = 20


def total_power(problem: Keywords) -> np.ndarray:
    """The most that all the limits allow."""

    def total(name: str) -> np.ndarray:
        limit = np.asarray(problem[name], float)
        return (
            limit if name == "power" else (limit + np.zeros(trailing_shape(name, problem))).sum(-1)
        )

    return functools.reduce(np.minimum, (total(name) for name in LIMITS if name in problem))


def _snr(channel: np.ndarray, scale: np.ndarray, user_antennas: int) -> np.ndarray:
    """Each user's. Their mean is found sooner, and does if none of them can be past the limit."""
    parts, (antennas, columns) = channel.view(channel.real.dtype), channel.shape[-2:]
    if scale.shape[-1] == 1:
        flat = parts.reshape(*parts.shape[:-2], 1, -1)
        total = np.vecdot(flat, flat) * (scale / antennas)
        if total.max() < 10 ** (_GREATEST_SNR_DB / 10):
            return total / columns
    squares = np.einsum("...lk,...lk->...k", parts, parts)
    by_user = squares.reshape(*squares.shape[:-1], -1, 2 * user_antennas)
    return np.einsum("...n->...", by_user.astype(float)) * (scale / (antennas * user_antennas))


def check_units(problem: Keywords, has_own_noise: bool) -> None:
    """Refuse what would overflow, and a default noise that drowns the channels."""
    entries = np.ascontiguousarray(problem["channel"])
    with np.errstate(over="ignore", divide="ignore"):
        variance = problem.get("error_variance", 0.0)
        if "error_profile" in problem:
            variance = problem["error_profile"].mean(-1)
        if "error_covariance" in problem:
            variance = np.einsum("...ll", problem["error_covariance"]).real / entries.shape[-2]
        scale = total_power(problem)[..., None] / problem["noise"]
        snr = _snr(entries, scale, user_antennas_of(problem))
        error = snr * problem["nmse"] if "nmse" in problem else variance * scale
        levels = [max(snr.max(), error.max()), snr.sum() / snr.size, error.sum() / error.size]
        peak_db, mean_db, error_db = (10 * np.log10(levels)).tolist()
    advice = "Check that H, power, noise and error_variance are linear and in matching units."
    if peak_db > _GREATEST_SNR_DB:
        raise ValueError(
            f"`power` * gain / `noise` reaches {peak_db:.0f} dB, past the limit of "
            f"{_GREATEST_SNR_DB} dB. {advice}"
        )
    if mean_db == -math.inf:
        return
    # A covariance may hold nearly all that is known of the channel.
    has_covariance = "error_covariance" in problem or "error_profile" in problem
    heard_db = max(mean_db, error_db) if has_covariance else mean_db
    if heard_db < _PLAUSIBLE_SNR_DB[0] and not has_own_noise:
        raise ValueError(
            f"With the default noise of 1, the mean SNR is {heard_db:.0f} dB. Give `noise`, in the "
            "units of the power times |h|^2."
        )
    if not _PLAUSIBLE_SNR_DB[0] <= heard_db <= _PLAUSIBLE_SNR_DB[1]:
        warn_caller(f"The mean SNR is {heard_db:.0f} dB. {advice}")
    elif error_db - mean_db > _PLAUSIBLE_NMSE_DB:
        excess = f"{error_db - mean_db:.0f} dB above the channel gain"
        warn_caller(f"The error variance is {excess}. {advice}")
