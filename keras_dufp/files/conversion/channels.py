"""Turns a stored array into channels in the paper's convention."""

import math
from dataclasses import dataclass

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.layouts import (
    ANTENNAS,
    PARTS,
    SITES,
    USER_ANTENNAS,
    USERS,
    Layout,
    paper_order,
)
from keras_dufp.files.limits import check_size
from keras_dufp.files.options import Options, spelled
from keras_dufp.files.parts import CARTESIAN, NAMED_PARTS, Parts, complex_dtype, join_parts
from keras_dufp.files.stored import StoredArray


@dataclass(frozen=True)
class ChannelFile:
    """Channels, and where in their file they were.

    Attributes:
        channels: Complex `[n, ..., S L, K N]`, in the paper's convention.
        key: The variable that was taken, or None if the format has no names.
        single: Whether the file held one matrix with no batch axis.
        user_antennas: N, or None if the file has no axis for it.
        sites: S, or None if the file has no axis for it.
    """

    channels: np.ndarray
    key: str | None
    single: bool
    user_antennas: int | None = None
    sites: int | None = None

    def count_users_without_channel(self, user_antennas: int | None = None) -> int:
        """Counts, over all channels, the users whose entries are all zero."""
        heard = self.channels.any(axis=-2).reshape(-1, user_antennas or self.user_antennas or 1)
        return int(np.count_nonzero(~heard.any(axis=-1)))


def read_channels(
    array: StoredArray, names: list[str], layout: Layout, options: Options
) -> ChannelFile:
    """Reads `array`, whose axes have these names."""
    values, names = read_complex(array, names, options)
    lengths = dict(zip(names, values.shape, strict=True))
    values = np.array(values.transpose(paper_order(names)), complex_dtype(array.dtype), order="C")
    if layout.signal_model == "plain":
        np.conjugate(values, out=values)

    rows, columns = (
        math.prod(lengths.get(name, 1) for name in group)
        for group in ((SITES, ANTENNAS), (USERS, USER_ANTENNAS))
    )
    batch = values.shape[: -len({SITES, ANTENNAS, USERS, USER_ANTENNAS} & set(names))]
    channels = values.reshape(*(batch or (1,)), rows, columns)
    return ChannelFile(
        channels, array.key or None, not batch, lengths.get(USER_ANTENNAS), lengths.get(SITES)
    )


def read_complex(
    array: StoredArray, names: list[str], options: Options
) -> tuple[np.ndarray, list[str]]:
    """Reads finite numbers in the file's order, and returns them with the axes that are left."""
    dtype = complex_dtype(array.dtype)
    axis = next((axis for axis, name in enumerate(names) if PARTS in name), None)
    num_entries = array.size if axis is None else array.size // 2
    needed = max(num_entries * dtype.itemsize, array.size * array.dtype.itemsize, array.extra_bytes)
    check_size(f"{array.label} of shape {array.shape}", needed, options.max_bytes)
    parts = _stated_parts(array, options, has_axis=axis is not None)

    values = array.read()
    # Extended precision and decibels can overflow to inf, which the check below reports.
    with np.errstate(over="ignore", invalid="ignore"):
        if axis is not None:
            words = names[axis].split("*")
            split = [2 if word == PARTS else -1 for word in words]
            values = values.reshape(*values.shape[:axis], *split, *values.shape[axis + 1 :])
            names = names[:axis] + words + names[axis + 1 :]
            values = join_parts(*np.moveaxis(values, names.index(PARTS), 0))
            names.remove(PARTS)
        if parts.polar:
            values = _from_polar(array, values.real, values.imag, parts)
        if values.dtype.kind in "fc" and np.finfo(values.dtype).bits > 64:
            values = values.astype(dtype)
    if found := first_non_finite(values):
        raise ContentError(
            f"{array.label} has {found} (in the file's axis order, counting from 0); "
            "remove or repair that channel"
        )
    return values, names


def first_non_finite(values: np.ndarray) -> str | None:
    """Describes the first NaN or infinite entry, if there is one."""
    finite = np.isfinite(values)
    if finite.all():
        return None
    index = np.unravel_index(finite.argmin(), finite.shape)
    kind = "NaN" if np.isnan(values[index]) else "an infinite value"
    return f"{kind} at index {tuple(map(int, index))}"


def _stated_parts(array: StoredArray, options: Options, *, has_axis: bool) -> Parts:
    named = array.parts or CARTESIAN
    if options.parts is None:
        if named.polar and None in (named.decibels, named.degrees):
            fitting = (
                spelled("parts", name)
                for name, parts in NAMED_PARTS.items()
                if parts.polar
                and named.decibels in (None, parts.decibels)
                and named.degrees in (None, parts.degrees)
            )
            raise ContentError(
                f"{array.label} holds amplitudes and phases, whose names do not give both units; "
                f"say {' or '.join(fitting)}"
            )
        return named
    stated = NAMED_PARTS.get(options.parts, CARTESIAN)
    if has_axis or array.dtype.kind != "c" or array.is_unnamed_pair:
        return stated
    if stated.polar != named.polar or options.parts not in NAMED_PARTS:
        held = "amplitudes and phases" if named.polar else "real and imaginary parts"
        raise ContentError(f"{array.label} holds {held}; correct or leave out parts (--parts)")
    return stated


def _from_polar(
    array: StoredArray, amplitude: np.ndarray, phase: np.ndarray, parts: Parts
) -> np.ndarray:
    if parts.decibels:
        amplitude = 10 ** (amplitude / 20)
    elif (amplitude < 0).any():
        raise ContentError(
            f"{array.label} has negative amplitudes; if they are in dB, say "
            f"{spelled('parts', 'db-degrees' if parts.degrees else 'db-radians')}"
        )
    values = np.zeros(phase.shape, complex_dtype(phase.dtype))
    np.multiply(phase, math.pi / 180 if parts.degrees else 1, out=values.imag)
    np.exp(values, out=values)
    values *= amplitude
    return values
