"""All that decides which program a call needs."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.downlink.parameters import AXES, TABLE, rank_of, trailing_shape

# Those of a problem, or of a chunk of it.
Entries = dict[str, Any]

MATRICES = ("channel", "beamformer")
PARALLEL_CHUNKS = 4

_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)


class Plan(NamedTuple):
    size: int  # Of a chunk
    arrays: tuple[tuple[str, tuple[int, ...], np.dtype], ...]  # With the shapes for one problem
    sizes: tuple[tuple[str, Hashable], ...]  # The rest of the problem
    scalars: tuple[tuple[str, np.dtype], ...]  # The options that are inputs
    fixed: tuple[tuple[str, Hashable], ...]  # The other options

    @property
    def rank(self) -> int:
        """How many of the channel's axes belong to one problem."""
        return next(len(tail) for name, tail, _ in self.arrays if name == "channel")


def plan_of(problem: Mapping[str, Any], size: int, options: Mapping[str, Any]) -> Plan:
    arrays, sizes, scalars, fixed = [], [], [], []
    own = tuple(problem["channel"].shape)[-rank_of(problem) :]
    for name, x in sorted(problem.items()):
        if name in MATRICES:
            arrays.append((name, tuple(x.shape)[-len(own) :], type_of(x)))
        elif name in AXES:
            tail, bands = trailing_shape(name, problem), own[:-2]
            # Matrices that all bands share are too large to repeat for each.
            if (
                bands
                and TABLE[name].is_complex
                and (1, *[1] * len(tail), *x.shape)[-len(tail) - 1] == 1
            ):
                bands = (1,)
            arrays.append((name, bands + tail, _COMPLEX if TABLE[name].is_complex else _REAL))
        else:
            sizes.append((name, x))
    for name, x in sorted(options.items()):
        if isinstance(x, np.generic | tf.Tensor):
            scalars.append((name, type_of(x)))
        else:
            fixed.append((name, x))
    return Plan(size, tuple(arrays), tuple(sizes), tuple(scalars), tuple(fixed))


def result_type(own: np.dtype, channel: np.dtype) -> np.dtype:
    """Results have the channel's precision. Whole numbers and truth values stay as they are."""
    return {"c": channel, "f": np.finfo(channel).dtype}.get(own.kind, own)


def type_of(x: Any) -> np.dtype:
    return np.dtype(x.dtype.as_numpy_dtype) if isinstance(x, tf.Tensor) else x.dtype
