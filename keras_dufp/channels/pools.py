"""Groups of users, drawn from a pool of measured or ray-traced positions."""

from typing import Any

import numpy as np

from keras_dufp.arguments import checks
from keras_dufp.channels.generators import Seed


def draw_groups(
    pool: Any,
    count: int,
    users: int,
    *,
    user_antennas: int = 1,
    positions: Any = None,
    seed: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Cells of K different positions each, drawn uniformly from those that have a channel.

    Args:
        pool: Complex `[..., L, P N]`, the channels of P positions as if they were one cell's
            users. Leading axes, such as bands or soundings, are kept.
        count, users: The number of groups, n, and the users in each, K.
        user_antennas: N, the neighbouring columns that belong to one position.
        positions: The indices of the positions to draw from; by default, all. Give disjoint sets
            to keep test positions out of training.
        seed: An integer or a NumPy generator.

    Returns:
        The channels `[n, ..., L, K N]`, and who is in each group, as indices `[n, K]` of the pool.
    """
    checks.check_count("count", count)
    checks.check_count("users", users)
    by_position = _by_position(pool, user_antennas)
    candidates = _with_channel(by_position)
    if positions is not None:
        candidates = np.intersect1d(candidates, _indices(positions, len(by_position)))
    if len(candidates) < users:
        raise ValueError(
            f"`users` must be at most {len(candidates)}, the number of positions to draw from "
            f"that have a channel. Received: users={users}"
        )
    rng = np.random.default_rng(seed)
    members = np.stack([rng.choice(candidates, users, replace=False) for _ in range(count)])
    groups = np.moveaxis(by_position[members], 1, -2)
    return groups.reshape(*groups.shape[:-2], -1), members


def usable_positions(pool: Any, user_antennas: int = 1) -> np.ndarray:
    """The indices of the positions of `pool` that have a channel, in order."""
    return _with_channel(_by_position(pool, user_antennas))


def _by_position(pool: Any, user_antennas: int) -> np.ndarray:
    """The pool as `[P, ..., L, N]`."""
    array = np.asarray(checks.check_matrices("pool", pool))
    if array.shape[-1] % checks.check_count("user_antennas", user_antennas):
        raise ValueError(
            f"`user_antennas` must divide the pool's {array.shape[-1]} columns. "
            f"Received: user_antennas={user_antennas}"
        )
    return np.moveaxis(array.reshape(*array.shape[:-1], -1, user_antennas), -2, 0)


def _with_channel(by_position: np.ndarray) -> np.ndarray:
    return np.flatnonzero(by_position.any(tuple(range(1, by_position.ndim))))


def _indices(positions: Any, size: int) -> np.ndarray:
    indices = np.asarray(positions)
    integers = indices.dtype.kind in "iu" or indices.size == 0
    if not integers or ((indices < 0) | (indices >= size)).any():
        raise ValueError(
            f"`positions` must be integers from 0 to {size - 1}. "
            f"Received: positions={positions!r:.80}"
        )
    return indices.astype(int)
