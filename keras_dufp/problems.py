"""Turns a caller's channels and keywords into a checked problem."""

import math
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.algebra.family import ROUNDING
from keras_dufp.downlink.parameters import (
    AXES,
    CELL,
    CELL_SIZES,
    LIMITS,
    PARAMETERS,
    full_shape,
    real_diagonals,
    sites_of,
    trailing_shape,
    user_antennas_of,
)

DEFAULT_POWER, DEFAULT_ERROR_VARIANCE = 10.0, 0.05

_PLAUSIBLE_SNR_DB = (-45, 90)
_GREATEST_SNR_DB = 150
_PLAUSIBLE_NMSE_DB = 20


def with_defaults(
    keywords: Mapping[str, Any], error_variance: float = DEFAULT_ERROR_VARIANCE
) -> dict[str, Any]:
    """The keywords that are given, with a total power and an error where no other kind is."""
    for name in keywords.keys() - {*PARAMETERS, *CELL}:
        raise TypeError(f"`{name}` is no keyword of a downlink. They are {(*PARAMETERS, *CELL)}.")
    # A noise of None is kept, to be refused.
    given = {name: x for name, x in keywords.items() if x is not None or name == "noise"}
    if given.keys().isdisjoint(LIMITS):
        given["power"] = DEFAULT_POWER
    if "error_covariance" not in given:
        given.setdefault("error_variance", error_variance)
    return {"weights": 1.0} | given


def check_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """What can be checked without the channels."""
    if "error_variance" in keywords and "error_covariance" in keywords:
        raise ValueError("Give `error_variance` or `error_covariance`, not both.")
    special = {"error_covariance": check_covariance, "serving": _check_mask}
    special |= dict.fromkeys(CELL_SIZES, checks.check_count)
    checked = {
        name: special.get(name, checks.check_parameter)(name, x) for name, x in keywords.items()
    }
    size = checked.get("user_antennas", 1)
    if checked.get("streams", 1) > size:
        raise ValueError(
            f"`streams` must be at most user_antennas={size}. "
            f"Received: streams={checked['streams']}"
        )
    # Sizes that change nothing are left out, so that they compile nothing new.
    plain = {"user_antennas": 1, "streams": size}
    return {name: x for name, x in checked.items() if name not in plain or x != plain[name]}


def check_problem(channel: Any, keywords: Mapping[str, Any], least_rank: int = 2) -> dict[str, Any]:
    problem = {"channel": checks.check_matrices("H", channel, least_rank)} | check_keywords(
        keywords
    )
    check_shapes(problem)
    if "noise" in problem and not problem.keys().isdisjoint(LIMITS) and (values := known(problem)):
        check_units(values)
    return problem


def known(problem: Mapping[str, Any]) -> dict[str, Any] | None:
    """The problem in NumPy, unless some of it is being traced."""
    rest = {name: x for name, x in problem.items() if not isinstance(x, np.ndarray | int)}
    if any(map(tf.is_symbolic_tensor, rest.values())):
        return None
    return dict(problem) | {name: np.asarray(x) for name, x in rest.items() if tf.is_tensor(x)}


def check_shapes(problem: Mapping[str, Any]) -> None:
    antennas, columns = problem["channel"].shape[-2:]
    if (columns or 0) % user_antennas_of(problem):
        raise ValueError(
            f"`user_antennas` must divide the {columns} columns of H. "
            f"Received: user_antennas={user_antennas_of(problem)}"
        )
    if (antennas or 0) % (sites := sites_of(problem)):
        names = " and ".join(f"`{x}`" for x in ("site_power", "serving") if x in problem)
        raise ValueError(
            f"The number of sites in {names} must divide the {antennas} antennas. "
            f"Received: {sites} sites"
        )
    for name in problem.keys() & AXES.keys():
        if not (shape := tuple(problem[name].shape)):
            continue
        target = full_shape(name, problem)
        axes = f"[{', '.join(['...', *AXES[name]])}]"
        checks.check_broadcast(name, shape, target, axes)
        if name == "error_covariance" and shape[-1] != antennas:
            raise ValueError(
                f"`{name}` must end in {antennas} x {antennas}. Received: shape {shape}"
            )


def check_covariance(name: str, value: Any) -> np.ndarray | tf.Tensor:
    array = checks.as_array(name, value)
    if len(array.shape) < 2 or array.shape[-1] != array.shape[-2] or 0 in tuple(array.shape):
        raise ValueError(f"`{name}` must be [..., K, L, L]. Received: shape {tuple(array.shape)}")
    if (values := checks.known_value(array)) is None:
        return array
    checks.check_finite(name, values)
    if (profile := real_diagonals(values)) is not None and (profile >= 0).all():
        return array
    # Broadcast views repeat their matrices, which need only be checked once.
    once = values[tuple(slice(None if step else 1) for step in values.strides[:-2])]
    if once.ndim > 3 and len(once := once.reshape(-1, *once.shape[-3:])) > 1:
        # So do the bands of a carrier.
        once = once[np.append(True, (once[1:] != once[:-1]).any((1, 2, 3)))]
    # Blocks that stay in the cache are checked several times as fast.
    matrices = once.reshape(-1, *once.shape[-2:])
    for block in np.array_split(matrices, min(1 + once.size // 2**14, len(matrices))):
        _check_matrices(name, block)
    return array


def _check_matrices(name: str, given: np.ndarray) -> None:
    size = abs(np.einsum("nll->nl", given)).sum(-1, dtype=float)[:, None, None]
    if not size.all():
        size = np.where(size > 0, size, float(abs(given).max()))
    C = np.multiply(given, 1 / np.maximum(size, 1e-300), dtype=complex, order="C")
    skew = np.conjugate(C.swapaxes(1, 2), order="C")
    skew -= C
    if not np.vdot(skew, skew).real <= ROUNDING**2 and (asymmetry := abs(skew).max()) > ROUNDING:
        raise ValueError(
            f"`{name}` must be Hermitian. Received: one off by {asymmetry:.2g} of its trace"
        )
    np.einsum("nll->nl", C)[:] += ROUNDING / 2
    try:
        np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be positive semidefinite. Received: an eigenvalue of "
            f"{np.linalg.eigvalsh(C).min() - ROUNDING / 2:.2g} times the trace"
        ) from None


def _check_mask(name: str, value: Any) -> np.ndarray | tf.Tensor:
    array = checks.as_array(name, value)
    values = checks.known_value(array)
    if values is not None and (bad := (values != 0) & (values != 1)).any():
        raise ValueError(f"`{name}` must be boolean. {checks.first_of(name, values, bad)}")
    return array if tf.is_tensor(array) else array.astype(bool)


def total_power(problem: Mapping[str, Any]) -> np.ndarray:
    """The most that all the limits allow."""

    def total(name: str) -> np.ndarray:
        limit = np.asarray(problem[name], float)
        return (
            limit if name == "power" else (limit + np.zeros(trailing_shape(name, problem))).sum(-1)
        )

    return reduce(np.minimum, (total(name) for name in LIMITS if name in problem))


def check_units(problem: Mapping[str, Any]) -> None:
    """Warn of an SNR or an error level that no real cell has, and refuse what would overflow."""
    entries = np.ascontiguousarray(problem["channel"])
    parts = entries.view(entries.real.dtype)
    with np.errstate(over="ignore", divide="ignore"):
        squares = np.einsum("...lk,...lk->...k", parts, parts)
        gain = (squares[..., ::2] + squares[..., 1::2]).astype(float) / entries.shape[-2]
        if (size := user_antennas_of(problem)) > 1:
            gain = gain.reshape(*gain.shape[:-1], -1, size).mean(-1)
        variance = problem.get("error_variance", 0.0)
        if "error_covariance" in problem:
            variance = np.einsum("...ll", problem["error_covariance"]).real / entries.shape[-2]
        scale = total_power(problem)[..., None] / problem["noise"]
        snr, error = gain * scale, variance * scale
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
    if not _PLAUSIBLE_SNR_DB[0] <= mean_db <= _PLAUSIBLE_SNR_DB[1]:
        warnings.warn(f"The mean SNR is {mean_db:.0f} dB. {advice}", stacklevel=5)
    elif error_db - mean_db > _PLAUSIBLE_NMSE_DB:
        excess = f"{error_db - mean_db:.0f} dB above the channel gain"
        warnings.warn(f"The error variance is {excess}. {advice}", stacklevel=5)
