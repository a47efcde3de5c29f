"""The two real numbers that stand for a complex one, and the names that people give them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Parts:
    """What a pair of real numbers means. A unit that nobody has stated is None."""

    polar: bool
    decibels: bool | None = None
    degrees: bool | None = None


CARTESIAN = Parts(polar=False)
NO_PARTS = "real"
NAMED_PARTS = {
    "real-imag": CARTESIAN,
    "amplitude-radians": Parts(polar=True, decibels=False, degrees=False),
    "amplitude-degrees": Parts(polar=True, decibels=False, degrees=True),
    "db-radians": Parts(polar=True, decibels=True, degrees=False),
    "db-degrees": Parts(polar=True, decibels=True, degrees=True),
}

# Names of a real part and of its imaginary part, most explicit first.
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_SEPARATORS = "_-./ "
_POLAR_WORDS = (
    {"amplitude", "amplitudes", "ampl", "amp", "magnitude", "mag", "abs", "modulus", "db"},
    {"phase", "phases", "pha", "ph", "phi", "angle", "ang", "arg", "deg", "rad"},
)
_DECIBELS, _LINEAR = {"db", "dbm"}, {"lin", "linear"}
_DEGREES, _RADIANS = {"deg", "degree", "degrees", "°"}, {"rad", "radian", "radians"}
_NO_STEM = _DECIBELS.union(_LINEAR, _DEGREES, _RADIANS, *_POLAR_WORDS)
_WORD = re.compile(
    r"dBm?|(?i:h(?=(?:amp|mag|abs|phase)(?![a-z])))"
    r"|[A-Z]+?(?=dB)|[A-Z]+(?![a-z])|[A-Z]?[a-z]+?(?=dB)|[A-Z]?[a-z]+|\d+|°|[^\W\d_]+"
)


def words_of(name: str) -> list[str]:
    """Splits a name such as "H1_ampDb" or "Re(h 2)" into words and numbers, in lower case."""
    return [word.lower() for word in _WORD.findall(name)]


def cartesian_pairs(names: Sequence[str]) -> list[tuple[int, int, str]]:
    """Returns the positions of each real and imaginary part, and the name that they share."""
    unpaired: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        unpaired.setdefault(name.lower(), []).append(position)
    pairs = []
    for real, name in enumerate(names):
        for before, word, after in _partner_names(name):
            found = unpaired.get((before + word + after).lower())
            if found and real in unpaired[name.lower()]:
                # H_re goes with H_im and not with h_im. Equal names pair in order.
                alike = (
                    i for i in found if names[i].startswith(before) and names[i].endswith(after)
                )
                found.remove(imag := next(alike, found[0]))
                unpaired[name.lower()].remove(real)
                if not before or (after and before[-1] in "./"):
                    pairs.append((real, imag, before + after.lstrip(_SEPARATORS)))
                else:
                    pairs.append((real, imag, before.rstrip(_SEPARATORS) + after))
    return pairs


def _partner_names(name: str) -> Iterator[tuple[str, str, str]]:
    """Yields the ways to read `name` as a real part: text before, partner's word, text after."""
    for real, imag in (*PART_NAMES, ("inphase", "quadrature")):
        # One letter counts only at the end of a word, or "grid" would pair with "giid".
        for match in re.finditer(real if len(real) > 1 else f"{real}(?![a-z])", name, re.I):
            yield name[: match.start()], imag, name[match.end() :]


def polar_pairs(names: Sequence[str]) -> list[tuple[int, int, Parts]]:
    """Returns the positions of the names of each amplitude and of its phase, with their units."""
    words = [words_of(name) for name in names]
    by_stem: dict[tuple[str, ...], tuple[list[int], list[int]]] = {}
    for position, own in enumerate(words):
        is_size, is_turn = (not role.isdisjoint(own) for role in _POLAR_WORDS)
        if is_size != is_turn:
            stem = tuple(word for word in own if word not in _NO_STEM)
            by_stem.setdefault(stem, ([], []))[is_turn].append(position)

    def unit(position: int, yes: set[str], no: set[str]) -> bool | None:
        return True if yes & set(words[position]) else False if no & set(words[position]) else None

    return [
        (size, turn, Parts(True, unit(size, _DECIBELS, _LINEAR), unit(turn, _DEGREES, _RADIANS)))
        for size, turn in sorted(p for roles in by_stem.values() for p in zip(*roles, strict=False))
    ]


def complex_dtype(dtype: np.dtype) -> np.dtype:
    """Returns complex64 for single and half precision, and complex128 for all else."""
    narrow = dtype.kind + str(dtype.itemsize) in ("f2", "f4", "c8")
    return np.dtype(np.complex64 if narrow else np.complex128)


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Returns `real + 1j * imag`, without the arithmetic that would turn inf into NaN."""
    joined = np.empty(real.shape, complex_dtype(np.result_type(real, imag)))
    joined.real, joined.imag = real, imag
    return joined
