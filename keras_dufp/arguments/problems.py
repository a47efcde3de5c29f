"""The checked problem that every function, layer, export and command works on."""

import math
from typing import Any, Self

import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, goals, keywords, objectives, units
from keras_dufp.downlink.parameters import (
    AXES,
    KEYWORDS,
    LIMITS,
    TABLE,
    Keywords,
    full_shape,
    group_size_of,
    matrix_size,
    rank_of,
    sites_of,
    trailing_shape,
    user_antennas_of,
)

_COUNTED = {"K": "users", "L": "antennas", "S": "sites", "P": "probes"}
_PLAIN = (np.ndarray, int, float, str)


class Problem(dict[str, Any]):
    """`channel`, and rows of `parameters.TABLE`: arrays that fit it, and hashable settings."""

    @classmethod
    def of(
        cls,
        H: Any,
        *sources: Keywords,
        defaults: Keywords = keywords.DEFAULTS,
        least_rank: int = 2,
        reads_structure: bool = True,
    ) -> Self:
        """From a caller's channels and keywords, of which later `sources` win.

        If it `reads_structure`, it notes diagonal covariances, and users who have one site each.
        """
        channel = checks.check_matrices("H", H, least_rank)
        given = keywords.merged(*sources)
        checked, diagonals = keywords.checked_with_diagonals(
            keywords.with_defaults(given, defaults)
        )
        problem = cls(channel=channel, **keywords.without_idle(checked))
        goals.check_complete(problem)
        check_shapes(problem)
        check_bands(channel, problem, least_rank)
        if reads_structure and diagonals is not None:
            del problem["error_covariance"]
            problem["error_profile"] = diagonals
        if reads_structure and isinstance(serving := problem.get("serving"), np.ndarray):
            shape = np.broadcast_shapes(serving.shape, trailing_shape("serving", problem))
            problem["is_exclusive"] = bool(np.broadcast_to(serving, shape).sum(-2).max() <= 1)
        has_snr = "noise" in problem and not problem.keys().isdisjoint(LIMITS)
        if has_snr and (values := known(problem)):
            units.check_units(values, "noise" in given)
        return cls(with_program(problem))

    def simplest(self, has_means: bool | None = None) -> Self:
        """The same problem in the keywords of the paper's cell, as far as it has them.

        A covariance is a mere variance only if every user is known to have a mean.
        """
        problem, profile = type(self)(self), self.get("error_profile")
        if profile is not None and (profile == profile[..., :1]).all():
            if has_means is None and (H := checks.known_value(self["channel"])) is not None:
                has_means = bool(H.any(-2).all())
            if has_means:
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

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes before those of one channel, or of one carrier."""
        return tuple(self["channel"].shape[: -rank_of(self)])

    @property
    def bands(self) -> tuple[int, ...]:
        """`(F,)` on carriers, and else `()`."""
        return tuple(self["channel"].shape[-rank_of(self) : -2])

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def link(self) -> dict[str, Any]:
        """The keywords that give this problem."""
        link = {name: x for name, x in self.items() if name in KEYWORDS}
        if (profile := self.get("error_profile")) is not None:
            link["error_covariance"] = profile[..., None] * np.eye(profile.shape[-1], dtype="f")
        return link

    def varies(self, name: str) -> bool:
        """Whether an entry has batch axes, or one of bands."""
        return name in AXES and np.ndim(self.get(name, 0)) > len(AXES[name])

    def take(self, rows: np.ndarray) -> Self:
        """The channels or carriers with these flat indices, on one batch axis."""
        places = np.unravel_index(rows, batch := self.batch_shape or (1,))

        def taken(name: str) -> np.ndarray:
            x, axes = self[name], len(self.bands) + len(AXES.get(name, "LK"))
            return np.broadcast_to(x, batch + x.shape[x.ndim - axes :])[places]

        return type(self)(self | {x: taken(x) for x in self if x == "channel" or self.varies(x)})


def with_program(problem: Keywords) -> Keywords:
    """A problem of checked keywords and shapes, with any own objective as a program."""
    if not callable(problem.get("objective")):
        return problem
    limits = known({name: problem[name] for name in LIMITS if name in problem})
    power = units.total_power({**problem, **limits}).mean() if limits else 1.0
    return objectives.with_program(problem, float(power))


def known(problem: Keywords) -> dict[str, Any] | None:
    """The problem in NumPy, unless some of it is being traced."""
    rest = {name: x for name, x in problem.items() if not isinstance(x, _PLAIN)}
    if any(map(tf.is_symbolic_tensor, rest.values())):
        return None
    return dict(problem) | {name: np.asarray(x) for name, x in rest.items() if tf.is_tensor(x)}


def check_bands(channel: Any, link: Keywords, least_rank: int) -> None:
    if group_size_of(link) and len(channel.shape) <= least_rank:
        axes = "[..., F, L, K]" if least_rank == 2 else "[n, ..., F, L, K]"
        raise ValueError(
            f"With `bands_per_precoder`, H must be a carrier, {axes}. "
            f"Received: shape {tuple(channel.shape)}"
        )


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
        counted = _COUNTED.get(AXES[name])
        hint = (
            f", such as one value or one for each of the {target[-1]} {counted}" if counted else ""
        )
        checks.check_broadcast(name, shape, target, axes, hint)
        if TABLE[name].is_complex and shape[-1] != antennas:
            raise ValueError(
                f"`{name}` must end in {antennas} x {antennas}. Received: shape {shape}"
            )
