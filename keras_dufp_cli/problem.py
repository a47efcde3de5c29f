"""The channels and link parameters that a command works on, and their scores."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import keras_dufp as dufp
from keras_dufp.downlink.parameters import (
    AXES,
    CELL,
    ERRORS,
    GOAL,
    beamformer_shape,
    full_shape,
    has_common_stream,
    matrix_size,
    objective_of,
    rank_of,
)
from keras_dufp.scores.assessment import Assessment

# Covariances or probes for each channel are L times its size, so few are formed at once.
_MOST_MATRIX_ENTRIES = 2**24
# What a rate depends on, beside the errors.
_SCORED = {"noise", "user_antennas", "bands_per_precoder", "max_rate", "demand"}
# An objective and what belongs to it. Any method can be scored by them.
AIM = ("objective", "circuit_power")


@dataclass(frozen=True)
class Problem:
    """Some of the channels in a file, with their link.

    With `bands_per_precoder` the last batch axis is the bands, and each row is a whole carrier.

    Attributes:
        entries: `channel` and the link, with the file's batch axes. A diagonal covariance is kept
            as its diagonals, under `error_profile`.
        rows: The flat indices of the channels that belong to this problem.
        given: The keywords that flags have set.
    """

    entries: dict[str, Any]
    rows: np.ndarray
    given: frozenset[str]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | np.ndarray) -> "Problem":
        return replace(self, rows=self.rows[rows])

    @property
    def size(self) -> tuple[int, int]:
        """L and K N."""
        return matrix_size(self.entries)

    @property
    def bands(self) -> tuple[int, ...]:
        """`(F,)` on carriers, and else `()`."""
        return self.entries["channel"].shape[-rank_of(self.entries) : -2]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The file's axes that `rows` counts through."""
        return self.entries["channel"].shape[: -rank_of(self.entries)]

    @property
    def unit(self) -> str:
        return "carrier" if self.bands else "channel"

    @property
    def channel(self) -> np.ndarray:
        """`[n, L, K N]` or `[n, F, L, K N]`."""
        return self._taken(self.entries["channel"], 2)

    @property
    def link(self) -> dict[str, Any]:
        """The keywords of `beamform`, with one batch axis on those that have any."""
        link = {name: self.value(name) for name in self.entries if name != "channel"}
        if (profile := link.pop("error_profile", None)) is not None:
            link["error_covariance"] = profile[..., None] * np.eye(self.size[0], dtype="float32")
        return link

    @property
    def cell(self) -> list[str]:
        """The keywords beyond the paper's that it has, and that a method must honour."""
        names = (name.replace("profile", "covariance") for name in self.entries)
        return [name for name in names if name in CELL and name not in AIM]

    @property
    def goal(self) -> list[str]:
        """The keywords of the user's own problem that it has."""
        return [name for name in GOAL if name in self.entries]

    @property
    def objective(self) -> str:
        return objective_of(self.entries)

    @property
    def beamformer_shape(self) -> tuple[int, ...]:
        return (len(self), *self.bands, *beamformer_shape(self.entries)[-2:])

    def varies(self, name: str) -> bool:
        """Whether an entry has a value for each channel."""
        return name in AXES and np.ndim(self.entries.get(name, 0)) > len(AXES[name])

    def value(self, name: str) -> Any:
        value = self.entries[name]
        return self._taken(value, len(AXES[name])) if self.varies(name) else value

    def _taken(self, value: np.ndarray, rank: int) -> np.ndarray:
        batch = self.batch_shape or (1,)
        spread = np.broadcast_to(value, (*batch, *self.bands, *value.shape[-rank:]))
        return spread[np.unravel_index(self.rows, batch)]

    def blocks(self, most: int | None = None) -> Iterator[tuple[slice, "Problem"]]:
        size = most or len(self)
        for name in filter(self.varies, ("error_covariance", "error_profile", "probes")):
            shape = full_shape(name.replace("profile", "covariance"), self.entries)[-3:]
            size = min(size, max(_MOST_MATRIX_ENTRIES // math.prod(self.bands + shape), 1))
        for first in range(0, len(self), size):
            yield slice(first, first + size), self[first : first + size]

    def counted_weights(self) -> np.ndarray:
        """The users' weights, `[n, K]`, with 0 for those who have no channel or no site."""
        weights = self.value("weights")
        heard = self.channel.any(-2).reshape(*weights.shape, -1).any(-1)
        serving = np.atleast_2d(self.value("serving") if "serving" in self.entries else True)
        counted = weights * heard * serving.any(-2)
        return counted.max(1) if self.bands else counted

    def wsr(self, beamformers: np.ndarray) -> np.ndarray:
        names = self.entries.keys() & self._scored("weights")
        return dufp.wsr(self.channel, beamformers, **{name: self.value(name) for name in names})

    def robust_wsr(self, beamformers: np.ndarray, args: Namespace) -> np.ndarray:
        return _joined(self._on_draws(dufp.robust_wsr, beamformers, args, "weights"))

    def outage_rates(self, beamformers: np.ndarray, args: Namespace) -> np.ndarray:
        return _joined(self._on_draws(dufp.outage_rates, beamformers, args))

    def assess(self, beamformers: np.ndarray, args: Namespace) -> Assessment:
        blocks = self._on_draws(dufp.assess, beamformers, args, "weights", *GOAL)
        return Assessment(*map(_joined, zip(*blocks, strict=True)))

    def _scored(self, *more: str) -> set[str]:
        # The goal says how a common stream is shared among the users.
        sharing = ("weights", *GOAL) if has_common_stream(self.entries) else ()
        return {*_SCORED, *sharing, *more}

    def _on_draws(
        self, score: Callable, beamformers: np.ndarray, args: Namespace, *more: str
    ) -> list:
        """The result for each block."""
        names, scores = self._scored(*ERRORS, *more), []
        for rows, block in self.blocks():
            link = {name: x for name, x in block.link.items() if name in names}
            link |= {"gamma": args.gamma, "num_draws": args.draws}
            seed = (args.seed + rows.start) % 2**31
            scores.append(score(block.channel, beamformers[rows], seed=seed, **link))
        return scores


def _joined(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(blocks).astype(float)
