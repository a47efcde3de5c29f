"""Adds idle users, so that cells of several sizes share a compiled program."""

import numpy as np

from keras_dufp.batching.plans import Entries
from keras_dufp.downlink.parameters import AXES, TABLE, matrix_size

# A larger batch is no slot of a scheduler, and repays a program of its own.
MOST_PADDED_CHANNELS = 2048
_MANY_ANTENNAS = 32


def padded_users(antennas: int, users: int) -> int:
    """4, 8, 16, 24 and so on. Beside many antennas, few users save too little for a size of 4."""
    return 4 if users <= 4 and antennas < _MANY_ANTENNAS else users + -users % 8


def without_idle_users(results: list[np.ndarray], users: int) -> list[np.ndarray]:
    """Complex results have a column for each user."""
    return [x[..., :users].copy() if x.dtype.kind == "c" else x for x in results]


def with_idle_users(problem: Entries) -> Entries:
    """The paper's cell, with users whose channels are zero. It is `problem` if there are none."""
    channel = problem["channel"]
    antennas, users = matrix_size(problem)
    total = padded_users(antennas, users)
    if total == users or channel.size > MOST_PADDED_CHANNELS * antennas * users:
        return problem
    padded = problem | {"channel": np.zeros((*channel.shape[:-1], total), channel.dtype)}
    padded["channel"][..., :users] = channel
    for name, x in problem.items():
        if AXES.get(name) == "K" and x.shape[-1:] == (users,):
            # The last user's parameters are in range, whatever the units.
            padded[name] = x.take(np.arange(total), -1, mode="clip")
            if TABLE[name].padding is not None:
                padded[name][..., users:] = TABLE[name].padding
    return padded
