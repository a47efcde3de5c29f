"""Checks the arguments of `predict_channel`, and warns of soundings that tell nothing."""

import warnings
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks

Array: TypeAlias = np.ndarray | tf.Tensor


def check_soundings(soundings: Any, user_antennas: int, sites: int) -> Array:
    array = checks.as_array("soundings", soundings)
    shape = tf.TensorShape(array.shape)
    if shape.rank is None or shape.rank < 4:
        raise ValueError(
            "`soundings` must have the shape [..., T, F, L, K]; for one band, F is 1. "
            f"Received: shape {shape}"
        )
    for name, count, size, what in (
        ("user_antennas", user_antennas, shape[-1], "columns"),
        ("sites", sites, shape[-2], "antennas"),
    ):
        if (size or 0) % checks.check_count(name, count):
            raise ValueError(
                f"`{name}` must divide the {size} {what} of `soundings`. Received: {name}={count}"
            )
    return checks.check_matrices("soundings", array)


def check_times(times: Any, soundings: Array, user_antennas: int) -> Array | None:
    """A list is one time for each sounding; any other shape broadcasts to `[..., T, K]`."""
    if times is None:
        return None
    array = _check_real("times", times)
    *batch, count, _, _, columns = soundings.shape
    if len(array.shape) == 1:
        if None not in (count, array.shape[0]) and array.shape[0] != count:
            raise ValueError(
                f"`times` must have one entry for each of the {count} soundings. "
                f"Received: {array.shape[0]}"
            )
        array = array[:, None]
    target = [*batch, count, columns and columns // user_antennas]
    checks.check_broadcast("times", array.shape, target, "[..., T, K]")
    return array


def check_ahead(ahead: Any, soundings: Array) -> Array | None:
    if ahead is None:
        return None
    array = _check_real("ahead", ahead)
    checks.check_broadcast("ahead", array.shape, soundings.shape[:-4], "[...]")
    if (values := checks.known_value(array)) is not None and (values < 0).any():
        raise ValueError(
            f"`ahead` must not be negative. {checks.first_of('ahead', values, values < 0)}"
        )
    return array


def check_error_floor(floor: Any, soundings: Array, user_antennas: int) -> Array | None:
    if floor is None:
        return None
    array = _check_real("error_floor", floor)
    *batch, _, _, _, columns = soundings.shape
    target = [*batch, columns and columns // user_antennas]
    checks.check_broadcast("error_floor", array.shape, target, "[..., K]")
    if (values := checks.known_value(array)) is not None and (values < 0).any():
        raise ValueError(
            "`error_floor` is a share of a user's power, not in dB, and must not be negative. "
            + checks.first_of("error_floor", values, values < 0)
        )
    return array


def _check_real(name: str, value: Any) -> Array:
    array = checks.as_array(name, value)
    dtype = tf.as_dtype(array.dtype)
    if not (dtype.is_floating or dtype.is_integer):
        raise ValueError(f"`{name}` must be real numbers. Received: dtype {dtype.name}")
    if (values := checks.known_value(array)) is not None:
        checks.check_finite(name, values)
    return array


def check_values(soundings: Array, times: Array | None, user_antennas: int) -> None:
    """What only the entries show. Those of a function that is being traced are not known."""
    stamps = None if times is None else checks.known_value(times)
    if (values := checks.known_value(soundings)) is None:
        return
    *batch, count, _, _, columns = values.shape
    by_user = values.reshape(*batch, count, -1, columns // user_antennas, user_antennas)
    heard = np.asarray(by_user.any((-3, -1)))
    if stamps is not None:
        _check_order(np.broadcast_to(stamps, heard.shape).astype(float), heard)
    if (silent := ~np.asarray(heard.any(-2))).any():
        warnings.warn(
            f"{some_users(silent)} no sounding: all entries are 0. So are H and C for them.",
            stacklevel=4,
        )


def _check_order(times: np.ndarray, heard: np.ndarray) -> None:
    latest = np.maximum.accumulate(np.where(heard, times, -np.inf), -2)
    early = np.zeros_like(heard)
    early[..., 1:, :] = heard[..., 1:, :] & (times[..., 1:, :] <= latest[..., :-1, :])
    if early.any():
        raise ValueError(
            "`times` must increase along T of [..., T, K], since the oldest sounding comes first. "
            + checks.first_of("times", times, early)
        )


def some_users(which: Any) -> str:
    """The start of a sentence about the users that `which`, `[..., K]`, marks."""
    first = tuple(np.argwhere(which)[0].tolist())
    return f"{which.sum()} of {which.size} users, the first at index {first} of [..., K], have"
