"""Draws cells from a file that holds a pool of positions."""

import csv
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from keras_dufp.channels.pools import draw_groups, usable_positions
from keras_dufp.downlink.parameters import AXES
from keras_dufp.files import atomic_path
from keras_dufp_cli.arguments import DEFAULT_GROUPS
from keras_dufp_cli.link_flags import flag

_MOST_USERS = 256


class Groups(NamedTuple):
    """`members` has indices of the pool, `[n, K]`. The last `held_out` rows have their own."""

    members: np.ndarray
    held_out: int


def check_cell(args: Namespace, antennas: int, users: int) -> None:
    """Stops a pool that is taken for one cell, which would be solved for hours."""
    for name in ("groups", "members"):
        if getattr(args, name) is not None:
            raise ValueError(f"{flag(name)} needs --group-size")
    if users > max(_MOST_USERS, antennas) and not args.one_cell:
        raise ValueError(
            f"each channel has {users} users for {antennas} antennas. If they are a pool of "
            "positions, draw cells from it with --group-size K; if they are one cell, say "
            "--one-cell; if the axes are mixed up, correct --layout"
        )


def draw(pool: np.ndarray, user_antennas: int, args: Namespace) -> tuple[np.ndarray, Groups]:
    """The groups' channels, `[n, ..., L, K N]`, and who is in them."""
    if args.one_cell:
        raise ValueError("--one-cell and --group-size contradict each other; give only one")
    usable, users = usable_positions(pool, user_antennas), args.group_size
    count, share = args.groups or DEFAULT_GROUPS, vars(args).get("holdout", 0)
    # Neighbouring positions have like channels, so those kept out are not scattered among the rest.
    positions_out = max(round(share * len(usable)), users) if share and count > 1 else 0
    if len(usable) < users + positions_out:
        more = f", and {positions_out} more for --holdout" if positions_out else ""
        raise ValueError(
            f"--group-size {users} needs as many positions with a channel{more}, but the pool has "
            f"{len(usable)}. Its positions must be on the axis K of --layout"
        )
    groups_out = min(max(round(share * count), 1), count - 1) if positions_out else 0
    rng = np.random.default_rng(args.seed)
    parts = np.split(usable, [len(usable) - positions_out])
    drawn = [
        draw_groups(pool, number, users, user_antennas=user_antennas, positions=part, seed=rng)
        for number, part in zip((count - groups_out, groups_out), parts, strict=True)
        if number
    ]
    channels, members = map(np.concatenate, zip(*drawn, strict=True))
    return channels, Groups(members, groups_out)


def of_members(name: str, value: Any, pool_shape: tuple, positions: int, groups: Groups) -> Any:
    """A covariance or a mask with an entry for each position, as one for each user of a group."""
    if "K" not in (axes := AXES[name]):
        return value
    axis = axes.index("K") - len(axes)
    if value.ndim < -axis or value.shape[axis] == 1:
        return value
    if value.shape[axis] != positions:
        raise ValueError(
            f"{flag(name)} must have an entry for each of the pool's {positions} positions; "
            f"received the shape {value.shape}"
        )
    value = np.broadcast_to(value, (*pool_shape[:-2], *value.shape[-len(axes) :]))
    return np.moveaxis(np.take(value, groups.members, axis), axis - 1, 0)


def write_members(args: Namespace, groups: Groups | None) -> None:
    if groups is None or args.members is None:
        return
    count, users = groups.members.shape
    rows: list[list] = [["group", "held_out", *(f"user_{k}" for k in range(users))]]
    for index, members in enumerate(groups.members.tolist()):
        rows.append([index, int(index >= count - groups.held_out), *members])
    with atomic_path(args.members, overwrite=args.overwrite) as partial, partial.open("w") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    print(f"Wrote {args.members}")
