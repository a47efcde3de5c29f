"""Joins variables such as H_real and H_imag, or H_amp and H_phase, into one complex array."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from keras_dufp.files.parts import Parts, cartesian_pairs, complex_dtype, join_parts, polar_pairs
from keras_dufp.files.stored import StoredArray, normalize_key

_NAMED_AS_PART = re.compile(r"(?i:(?<![a-z])(real|imag|re|im)(?![a-z]))|(?<=\w)(Real|Imag)$")


def join_pairs(arrays: list[StoredArray]) -> list[StoredArray]:
    """Returns `arrays` with each pair of real and imaginary parts replaced by its sum."""
    real_valued = [array for array in arrays if array.dtype.kind in "iuf"]
    taken, paired, sums = {array.key for array in arrays}, set(), []
    for first, second, key in cartesian_pairs([array.key for array in real_valued]):
        real, imag = real_valued[first], real_valued[second]
        sums.append(join(real, imag, "" if key in taken else key))
        taken.add(key)
        paired |= {real.key, imag.key}
    return sums + [array for array in arrays if array.key not in paired]


def join_polar_pairs(arrays: list[StoredArray]) -> list[StoredArray]:
    """Returns a complex array for each amplitude and phase in `arrays`."""
    real_valued = [array for array in arrays if array.dtype.kind in "iuf"]
    taken = {normalize_key(array.key).rpartition(".")[2] for array in arrays}
    found = []
    for first, second, parts in polar_pairs([array.key for array in real_valued]):
        amplitude, phase = real_valued[first], real_valued[second]
        # The key is the words with which both start, as H is for H_amp and H_phase.
        words = zip(*(re.split(r"(?=[_\-./ ])", a.key) for a in (amplitude, phase)), strict=False)
        key = "".join(word for word, _ in takewhile(lambda both: both[0] == both[1], words))
        is_taken = normalize_key(key).rpartition(".")[2] in taken
        found.append(join(amplitude, phase, "" if is_taken else key, parts))
    return found


def is_named_as_part(key: str) -> bool:
    """Tells whether a key says that its array is only a real or an imaginary part."""
    return bool(_NAMED_AS_PART.search(re.split(r"[./]", key)[-1]))


def join(
    real: StoredArray, imag: StoredArray, key: str = "", parts: Parts | None = None
) -> StoredArray:
    """Describes the complex array that has these two as its real and its imaginary part."""
    problem = real.problem or imag.problem
    if real.shape != imag.shape:
        problem = (
            f"has parts of different shapes, {real.key!r} {real.shape} and {imag.key!r} "
            f"{imag.shape}; save both with the same shape"
        )
    return replace(
        real,
        key=key or f"{real.key}+{imag.key}",
        dtype=complex_dtype(np.result_type(real.dtype, imag.dtype)),
        read=lambda: join_parts(real.read(), imag.read()),
        aliases=(real.key, imag.key, f"{real.key}+{imag.key}"),
        extra_bytes=max(real.extra_bytes, imag.extra_bytes),
        by_key_only=real.by_key_only and imag.by_key_only,
        problem=problem,
        parts=parts,
    )
