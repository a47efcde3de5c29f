"""Finds the loops that walk through arrays of places."""

import math
from collections.abc import Callable, Sequence

import numpy as np


def loop_lengths(arrays: Sequence[np.ndarray]) -> list[int]:
    """Loops, outermost first, such that each place is a sum of one offset for each loop."""
    places, lengths = np.stack(arrays), []
    while (count := places.shape[1]) > 1:
        steps = np.diff(places)
        uneven = (steps != steps[:, :1]).any(0)
        even_run = int(np.argmax(uneven)) + 1 if uneven.any() else count
        divisors = np.flatnonzero(count % np.arange(2, count + 1) == 0) + 2
        # The longest loop with even steps, or else the shortest that needs a table.
        choices = [*divisors[divisors <= even_run][::-1], *divisors[divisors > even_run]]
        lengths.append(next(int(x) for x in choices if _repeats(places, x)))
        places = places[:, :: lengths[-1]]
    return lengths[::-1]


def _repeats(places: np.ndarray, length: int) -> bool:
    runs = places.reshape(len(places), -1, length)
    offsets = runs - runs[:, :, :1]
    return bool((offsets == offsets[:, :1]).all())


def subscript(places: np.ndarray, table: Callable[[np.ndarray], str]) -> tuple[str, int]:
    """C for `places[i0, i1, ...]`, and how many of the outer loops it depends on."""
    first = int(places.flat[0])
    loops, total = {}, np.asarray(first)
    for axis, length in enumerate(places.shape):
        offsets = np.moveaxis(places, axis, 0).reshape(length, -1)[:, 0] - first
        total = total[..., None] + offsets
        if offsets.any():
            loops[axis] = offsets
    if not np.array_equal(total, places):
        flat, depth = subscript(np.arange(math.prod(places.shape)).reshape(places.shape), table)
        return f"{table(places.ravel())}[{flat}]", depth
    terms = [str(first)] if first else []
    for axis, offsets in loops.items():
        is_even = np.array_equal(offsets, offsets[1] * np.arange(len(offsets)))
        stride = "" if offsets[1] == 1 else f"{offsets[1]} * "
        terms.append(f"{stride}i{axis}" if is_even else f"{table(offsets)}[i{axis}]")
    return " + ".join(terms) or "0", max(loops, default=-1) + 1
