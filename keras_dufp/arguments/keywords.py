"""Which link keyword wins, the defaults, and the checks that need no channel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, goals, objectives
from keras_dufp.arguments.covariances import check_covariance
from keras_dufp.downlink.parameters import ERRORS, KEYWORDS, LIMITS, TABLE, Keywords

DEFAULTS: dict[str, Any] = {"power": 10.0, "noise": 1.0, "nmse": 0.05, "weights": 1.0}
# That of 256-QAM. Without it, one precoder for many bands serves one user at a rate that no link
# carries.
DEFAULTS["max_rate"] = 7.4
# For what takes the channels to be exact, unless it is told of an error.
EXACT = {"error_variance": 0.0}

_FORMS = {
    name: [x for x in TABLE if TABLE[x].form_of == row.form_of]
    for name, row in TABLE.items()
    if row.form_of
}
_NAMES = frozenset(KEYWORDS)


def merged(*sources: Keywords) -> dict[str, Any]:
    """A later source wins, also over other forms of the same thing. None is not given."""
    result: dict[str, Any] = {}
    for source in sources:
        given = {name: x for name, x in source.items() if x is not None}
        for name in given.keys() & _FORMS if result else ():
            for other in _FORMS[name]:
                result.pop(other, None)
        # It belongs to the objective that it came with.
        if given.get("objective", "energy_efficiency") != "energy_efficiency":
            result.pop("circuit_power", None)
        result |= given
    return result


def with_defaults(given: Keywords, defaults: Keywords = DEFAULTS) -> dict[str, Any]:
    """They come last, so that a limit on antennas or sites always ends the total limit."""
    usual = dict(defaults)
    if "bands_per_precoder" not in given:
        usual.pop("max_rate", None)
    if not given.keys().isdisjoint(LIMITS):
        usual.pop("power", None)
    return merged(usual, given)


def without_errors(keywords: Keywords) -> dict[str, Any]:
    return {name: x for name, x in keywords.items() if name not in _FORMS["nmse"]}


def check_names(keywords: Keywords) -> None:
    for name in keywords.keys() - _NAMES:
        raise TypeError(f"`{name}` is no keyword of a downlink. They are {KEYWORDS}.")


def check_keywords(keywords: Keywords) -> dict[str, Any]:
    return checked_with_diagonals(keywords)[0]


def checked_with_diagonals(keywords: Keywords) -> tuple[dict[str, Any], np.ndarray | None]:
    """Beside the keywords, the diagonals of covariances that are known to have nothing else."""
    check_names(keywords)
    if len(errors := [name for name in ERRORS if name in keywords]) > 1:
        raise ValueError(f"Give `{errors[0]}` or `{errors[1]}`, not both.")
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
    goals.check_agreement(without_idle(checked))
    return checked, diagonals


def without_idle(checked: Keywords) -> dict[str, Any]:
    """Without the keywords that change nothing, so that they compile nothing new."""
    idle = {"user_antennas": 1, "objective": "sum", "common_stream": False}
    idle["streams"] = checked.get("user_antennas", 1)
    return {name: x for name, x in checked.items() if name not in idle or x != idle[name]}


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
