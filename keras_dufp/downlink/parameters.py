"""The keywords that describe a downlink, and the axes of each.

A problem is a dict of `channel` and any of them. K counts users, of N columns each.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The paper's cell.
PARAMETERS = ("power", "noise", "error_variance", "weights")
# What real cells add: arrays, and then whole numbers.
CELL_ARRAYS = ("error_covariance", "antenna_power", "site_power", "serving")
CELL_SIZES = ("user_antennas", "streams")
CELL = (*CELL_ARRAYS, *CELL_SIZES)
LIMITS = ("power", "antenna_power", "site_power")

# After the batch axes. The last two entries are internal forms of keywords.
AXES = {
    "power": "",
    "noise": "K",
    "error_variance": "K",
    "weights": "K",
    "error_covariance": "KLL",
    "antenna_power": "L",
    "site_power": "S",
    "serving": "SK",
    "error_profile": "KL",
    "stream_mask": "KN",
}


def user_antennas_of(problem: Mapping[str, Any]) -> int:
    mask = problem.get("stream_mask")
    return problem.get("user_antennas", 1) if mask is None else mask.shape[-1]


def sites_of(problem: Mapping[str, Any]) -> int:
    def length(name: str, axis: int) -> int:
        shape = tuple(problem[name].shape) if name in problem else ()
        return shape[axis] if len(shape) >= -axis else 1

    return max(length("site_power", -1), length("serving", -2))


def trailing_shape(name: str, problem: Mapping[str, Any]) -> tuple[int, ...]:
    antennas, columns = problem["channel"].shape[-2:]
    size = user_antennas_of(problem)
    sizes = {"L": antennas, "K": columns and columns // size, "N": size, "S": sites_of(problem)}
    return tuple(sizes[axis] for axis in AXES[name])


def full_shape(name: str, problem: Mapping[str, Any]) -> tuple:
    """The shape that an entry of a problem broadcasts to."""
    shape = tuple(problem["channel"].shape)
    return (*shape[:-2], *trailing_shape(name, problem)) if name in AXES else shape


def is_textbook(problem: Mapping[str, Any]) -> bool:
    """Whether it is the paper's cell. A limit for its only site or antenna is its total limit."""
    special = problem.keys() & {*CELL, "error_profile"}
    if "power" in problem or len(special) != 1:
        return not special
    if special == {"antenna_power"}:
        return "channel" in problem and problem["channel"].shape[-2] == 1
    return special == {"site_power"} and sites_of(problem) == 1


def real_diagonals(matrices: np.ndarray) -> np.ndarray | None:
    """The real parts of the diagonals, if all else is zero."""
    if matrices[..., 0, 1:].any():
        return None
    profile = np.diagonal(matrices, axis1=-2, axis2=-1).real
    # NumPy counts booleans much faster than it counts numbers.
    parts = matrices.view(profile.dtype) if matrices.flags.c_contiguous else matrices
    return profile if np.count_nonzero(parts != 0) == np.count_nonzero(profile) else None


def simplified(problem: Mapping[str, Any]) -> dict[str, Any]:
    """The same problem, marked with the structure that its known values have."""
    problem = dict(problem)
    covariance = problem.get("error_covariance")
    if isinstance(covariance, np.ndarray) and (profile := real_diagonals(covariance)) is not None:
        del problem["error_covariance"]
        problem["error_profile"] = profile
    if isinstance(serving := problem.get("serving"), np.ndarray):
        shape = np.broadcast_shapes(serving.shape, trailing_shape("serving", problem))
        problem["is_exclusive"] = bool(np.broadcast_to(serving, shape).sum(-2).max() <= 1)
    return problem


def simplest(problem: Mapping[str, Any]) -> dict[str, Any]:
    """`simplified`, and with a variance for covariances that are multiples of the identity."""
    problem = simplified(problem)
    if (profile := problem.get("error_profile")) is not None and (
        profile == profile[..., :1]
    ).all():
        problem["error_variance"] = problem.pop("error_profile")[..., 0]
    return problem
