"""Which column of a channel stands for which subcarrier of a resource grid."""

from typing import Any

import numpy as np


def shared_by_neighbours(length: int, size: int) -> np.ndarray:
    """For each of `length` places, its index among `size` equal groups of neighbours."""
    return np.arange(length) * size // length


def used_subcarriers(grid: Any) -> np.ndarray:
    return np.asarray(grid.effective_subcarrier_ind)


def next_used(used: np.ndarray, length: int) -> np.ndarray:
    """For each of `length` places, an index into `used`. A nulled place goes with a neighbour."""
    return np.minimum(np.searchsorted(used, np.arange(length)), len(used) - 1)


def columns_of_subcarriers(grid: Any, size: int) -> np.ndarray:
    """For each subcarrier of the FFT, its column in a channel of `size` columns.

    The columns cover the whole FFT or the used subcarriers, in equal groups of neighbours.
    """
    used = used_subcarriers(grid)
    over_fft = shared_by_neighbours(grid.fft_size, size)
    over_used = shared_by_neighbours(len(used), size)[next_used(used, grid.fft_size)]
    if grid.fft_size % size:
        return over_used
    if len(used) % size == 0 and (over_fft != over_used)[used].any():
        raise ValueError(
            f"The {size} columns of `h` may cover all {grid.fft_size} subcarriers, or only the "
            f"{len(used)} that are used. Give `h` on all {grid.fft_size}, with any values on the "
            "nulled ones."
        )
    return over_fft
