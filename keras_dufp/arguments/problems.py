"""Turns a caller's channels and keywords into a checked problem."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, goals, objectives
from keras_dufp.arguments.covariances import check_covariance
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.downlink.parameters import (
    AXES,
    ERRORS,
    KEYWORDS,
    LIMITS,
    TABLE,
    Keywords,
    full_shape,
    group_size_of,
    matrix_size,
    sites_of,
    trailing_shape,
    user_antennas_of,
)

DEFAULTS = {name: row.default for name, row in TABLE.items() if row.default is not None}
DEFAULT_POWER, DEFAULT_ERROR_VARIANCE = DEFAULTS["power"], DEFAULTS["error_variance"]

_PLAUSIBLE_SNR_DB = (-45, 90)
_GREATEST_SNR_DB = 150
_PLAUSIBLE_NMSE_DB = 20
_LEAST_GAIN_FOR_DEFAULT_ERROR = 0.15


def with_defaults(keywords: Keywords, **defaults: float) -> dict[str, Any]:
    """The keywords that are given, and the table's defaults or these for the rest."""
    for name in keywords.keys() - set(KEYWORDS):
        raise TypeError(f"`{name}` is no keyword of a downlink. They are {KEYWORDS}.")
    # A noise of None is kept, to be refused.
    given = {name: x for name, x in keywords.items() if x is not None or name == "noise"}
    usual = (DEFAULTS | defaults).items()
    return {
        name: x for name, x in usual if given.keys().isdisjoint(TABLE[name].replaced_by)
    } | given


def check_keywords(keywords: Keywords) -> dict[str, Any]:
    """What can be checked without the channels."""
    return _checked(keywords)[0]


def _checked(keywords: Keywords) -> tuple[dict[str, Any], np.ndarray | None]:
    """`check_keywords`, and the diagonals of covariances that are known to have nothing else."""
    if keywords.keys() >= set(ERRORS):
        raise ValueError("Give `error_variance` or `error_covariance`, not both.")
    checked, diagonals = {}, None
    for name, value in keywords.items():
        if (kind := TABLE[name].check) == "covariance":
            checked[name], diagonals = check_covariance(name, value)
        else:
            checked[name] = _CHECKS[kind](name, value)
    size, streams = checked.get("user_antennas", 1), checked.get("streams", 1)
    if (max(streams) if isinstance(streams, tuple) else streams) > size:
        raise ValueError(
            f"`streams` must be at most user_antennas={size}. Received: streams={streams}"
        )
    # Sizes that change nothing are left out, so that they compile nothing new.
    plain = {"user_antennas": 1, "streams": size, "objective": "sum", "common_stream": False}
    checked = {name: x for name, x in checked.items() if name not in plain or x != plain[name]}
    goals.check_agreement(checked)
    return checked, diagonals


def check_problem(
    channel: Any, keywords: Keywords, least_rank: int = 2, reads_structure: bool = True
) -> dict[str, Any]:
    """If it `reads_structure`, the problem is marked with the structure of its known values."""
    channel = checks.check_matrices("H", channel, least_rank)
    checked, diagonals = _checked(keywords)
    check_shapes(problem := {"channel": channel} | checked)
    if group_size_of(problem) and len(channel.shape) <= least_rank:
        axes = "[..., F, L, K]" if least_rank == 2 else "[n, ..., F, L, K]"
        raise ValueError(
            f"With `bands_per_precoder`, H must be a carrier, {axes}. "
            f"Received: shape {tuple(channel.shape)}"
        )
    if reads_structure and diagonals is not None:
        del problem["error_covariance"]
        problem["error_profile"] = diagonals
    if reads_structure and isinstance(serving := problem.get("serving"), np.ndarray):
        shape = np.broadcast_shapes(serving.shape, trailing_shape("serving", problem))
        problem["is_exclusive"] = bool(np.broadcast_to(serving, shape).sum(-2).max() <= 1)
    if "noise" in problem and not problem.keys().isdisjoint(LIMITS) and (values := known(problem)):
        check_units(values)
    if keywords.get("error_variance") is DEFAULT_ERROR_VARIANCE:
        check_default_error(channel)
    return completed(problem)


def sum_rate_problem(channel: Any, keywords: Keywords) -> dict[str, Any]:
    """For the classical baselines, which by default take the channels to be exact."""
    goals.refuse(keywords, "This baseline")
    return check_problem(channel, with_defaults(keywords, error_variance=0.0))


def completed(problem: Keywords) -> dict[str, Any]:
    """A problem of checked keywords and shapes, with any own objective as a program."""
    goals.check_complete(problem)
    if not callable(problem.get("objective")):
        return dict(problem)
    limits = known({name: problem[name] for name in LIMITS if name in problem})
    power = total_power({**problem, **limits}).mean() if limits else 1.0
    return objectives.with_program(problem, float(power))


def simplest(problem: Keywords) -> dict[str, Any]:
    """The same problem in the keywords of the paper's cell, as far as it has them."""
    problem = dict(problem)
    if (profile := problem.get("error_profile")) is not None and (
        profile == profile[..., :1]
    ).all():
        problem["error_variance"] = problem.pop("error_profile")[..., 0]
    for name in LIMITS[1:]:
        # No antenna or site can use more than all the power.
        pair: list[Any] = [problem.get(x) for x in (name, "power")]
        is_known = all(isinstance(x, np.ndarray) for x in pair) and "serving" not in problem
        if is_known and np.min(pair[0]) >= np.max(pair[1]):
            del problem[name]
    if matrix_size(problem)[0] == 1 and problem.keys() & set(LIMITS) == {"antenna_power"}:
        problem["site_power"] = problem.pop("antenna_power")
    return problem


def known(problem: Keywords) -> dict[str, Any] | None:
    """The problem in NumPy, unless some of it is being traced."""
    rest = {name: x for name, x in problem.items() if not isinstance(x, np.ndarray | int | float)}
    if any(map(tf.is_symbolic_tensor, rest.values())):
        return None
    return dict(problem) | {name: np.asarray(x) for name, x in rest.items() if tf.is_tensor(x)}


def check_shapes(problem: Keywords) -> None:
    antennas, columns = matrix_size(problem)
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
    streams, users = problem.get("streams"), trailing_shape("noise", problem)[0]
    if isinstance(streams, tuple) and users not in (None, len(streams)):
        raise ValueError(
            f"`streams` must be one number, or one for each of the {users} users. "
            f"Received: streams={streams}"
        )
    for name in problem.keys() & AXES.keys():
        if not (shape := tuple(problem[name].shape)):
            continue
        target = full_shape(name, problem)
        bands = "F" if group_size_of(problem) else ""
        axes = f"[{', '.join(['...', *bands, *AXES[name]])}]"
        checks.check_broadcast(name, shape, target, axes)
        if TABLE[name].is_complex and shape[-1] != antennas:
            raise ValueError(
                f"`{name}` must end in {antennas} x {antennas}. Received: shape {shape}"
            )


def _check_mask(name: str, value: Any) -> np.ndarray | tf.Tensor:
    array = checks.as_array(name, value)
    values = checks.known_value(array)
    if values is not None and (bad := (values != 0) & (values != 1)).any():
        raise ValueError(f"`{name}` must be boolean. {checks.first_of(name, values, bad)}")
    return array if tf.is_tensor(array) else array.astype(bool)


def _check_counts(name: str, value: Any) -> int | tuple[int, ...]:
    counts = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(counts, list | tuple) and counts:
        return tuple(checks.check_count(name, x) for x in counts)
    return checks.check_count(name, counts)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "positive": checks.check_parameter,
    "non-negative": checks.check_parameter,
    "mask": _check_mask,
    "count": checks.check_count,
    "counts": _check_counts,
    "bound": goals.check_bound,
    "hermitian": goals.check_hermitian,
    "flag": goals.check_flag,
    "objective": objectives.check_objective,
    "real": checks.as_array,
}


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


def check_default_error(channel: Any) -> None:
    """The default error suits entries of power about 1, and not channels with path loss."""
    if (values := checks.known_value(channel)) is None:
        return
    gain = np.vdot(values, values).real / values.size
    if gain < _LEAST_GAIN_FOR_DEFAULT_ERROR and values.any():
        gain = float(np.mean(abs(values[values != 0].astype(complex)) ** 2))
        if gain < _LEAST_GAIN_FOR_DEFAULT_ERROR:
            warn_caller(
                f"`error_variance` is left at {DEFAULT_ERROR_VARIANCE}, which suits entries of H "
                f"with a power of about 1. These have {gain:.2g}. Give the error in the units of "
                "H, or 0 for exact channels."
            )


def check_units(problem: Keywords) -> None:
    """Warn of an SNR or an error level that no real cell has, and refuse what would overflow."""
    entries = np.ascontiguousarray(problem["channel"])
    with np.errstate(over="ignore", divide="ignore"):
        variance = problem.get("error_variance", 0.0)
        if "error_profile" in problem:
            variance = problem["error_profile"].mean(-1)
        if "error_covariance" in problem:
            variance = np.einsum("...ll", problem["error_covariance"]).real / entries.shape[-2]
        scale = total_power(problem)[..., None] / problem["noise"]
        snr, error = _snr(entries, scale, user_antennas_of(problem)), variance * scale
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
        warn_caller(f"The mean SNR is {mean_db:.0f} dB. {advice}")
    elif error_db - mean_db > _PLAUSIBLE_NMSE_DB:
        excess = f"{error_db - mean_db:.0f} dB above the channel gain"
        warn_caller(f"The error variance is {excess}. {advice}")
