"""Checks the keywords of the user's own problem, alone and against each other."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks
from keras_dufp.downlink.parameters import Keywords, has_floors, user_antennas_of

# Of a probe's greatest entry.
_ROUNDING = 1e-5
# What a common stream does not go with.
_NOT_WITH_COMMON_STREAM = ("user_antennas", "serving", "bands_per_precoder", "total_streams")


def check_bound(name: str, value: Any) -> np.ndarray | tf.Tensor:
    """A cap: positive, and infinite where there is none."""
    array = checks.as_array(name, value)
    dtype = tf.as_dtype(array.dtype)
    if dtype.is_complex or dtype.is_bool:
        raise ValueError(f"`{name}` must be a positive number. Received: dtype {dtype.name}")
    if (values := checks.known_value(array)) is not None and not (values > 0).all():
        raise ValueError(
            f"`{name}` must be a positive number, or inf for none. "
            + checks.first_of(name, values, ~(values > 0))
        )
    return array


def check_hermitian(name: str, value: Any) -> np.ndarray | tf.Tensor:
    array = checks.as_array(name, value)
    if len(array.shape) < 3 or array.shape[-1] != array.shape[-2] or 0 in tuple(array.shape):
        raise ValueError(f"`{name}` must be [..., P, L, L]. Received: shape {tuple(array.shape)}")
    if (values := checks.known_value(array)) is not None:
        checks.check_finite(name, values := values * 1.0)
        skew = abs(values - values.conj().swapaxes(-2, -1)).max((-2, -1))
        if (bad := skew > _ROUNDING * abs(values).max((-2, -1))).any():
            raise ValueError(
                f"`{name}` must be Hermitian. Received: one that is not, at index "
                f"{tuple(np.argwhere(bad)[0].tolist())}"
            )
    return array


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False. Received: {name}={value!r:.80}")
    return bool(value)


def check_agreement(keywords: Keywords) -> None:
    """Refuse keywords that contradict each other."""
    for name in _NOT_WITH_COMMON_STREAM if keywords.get("common_stream") else ():
        if name in keywords:
            raise ValueError(f"`common_stream` does not go with `{name}`.")
    _check_order(keywords, "probe_floor", "probe_cap")
    _check_order(keywords, "min_rate", "demand")
    if not keywords.get("common_stream"):
        _check_order(keywords, "min_rate", "max_rate", user_antennas_of(keywords))
    if (pair := _known(keywords, "min_rate", "weights")) and (
        bad := (pair[0] > 0) & (pair[1] == 0)
    ).any():
        raise ValueError(
            "`min_rate` must be 0 for a user who is switched off by a weight of 0. "
            + checks.first_of("min_rate", pair[0], bad)
        )


def check_complete(problem: Keywords) -> None:
    """Refuse a keyword that means nothing without another."""
    objective = problem.get("objective")
    for name in ("probe_floor", "probe_cap"):
        if name in problem and "probes" not in problem:
            raise ValueError(f"`{name}` needs `probes`, whose readings it bounds.")
    if (objective == "energy_efficiency") != ("circuit_power" in problem):
        raise ValueError("Give `circuit_power` with objective='energy_efficiency', and only then.")
    if objective == "least_power":
        floors = [
            checks.known_value(problem[x]) for x in ("min_rate", "probe_floor") if x in problem
        ]
        if not has_floors(problem) or all(x is not None and not x.any() for x in floors):
            raise ValueError(
                "objective='least_power' needs something to guarantee: give `min_rate` or "
                "`probe_floor`."
            )


def _known(keywords: Keywords, *names: str) -> tuple[np.ndarray, ...] | None:
    """Shapes that do not fit are left to the check that knows the channels."""
    values: list[Any] = [checks.known_value(keywords[x]) if x in keywords else None for x in names]
    try:
        return None if any(x is None for x in values) else np.broadcast_arrays(*values)
    except ValueError:
        return None


def _check_order(keywords: Keywords, floor: str, cap: str, times: int = 1) -> None:
    if (pair := _known(keywords, floor, cap)) and (bad := pair[0] > times * pair[1]).any():
        raise ValueError(
            f"`{floor}` must not be above `{cap}`{' for all streams together' * (times > 1)}. "
            + checks.first_of(floor, pair[0], bad)
            + f", where {cap}={pair[1][bad][0]:g}"
        )
