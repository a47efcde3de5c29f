"""Picks the channels, a covariance or a mask from the arrays in a file."""

import re
from collections.abc import Sequence
from dataclasses import replace

from keras_dufp.files.conversion.containers import flatten
from keras_dufp.files.conversion.pairs import is_named_as_part, join, join_pairs, join_polar_pairs
from keras_dufp.files.errors import ContentError
from keras_dufp.files.options import Options, spelled
from keras_dufp.files.parts import NAMED_PARTS, NO_PARTS
from keras_dufp.files.stored import Node, StoredArray, normalize_key

COVARIANCE_KEY = "error_covariance"
_CHANNEL_NAME = re.compile(r"(^|[./])(H|(?i:channels?|csi))$")
_COMPANION_NAMES = {
    "covariance": f"C|{COVARIANCE_KEY}",
    "probes": "Q|probes",
    "mask": "(?i:serving|mask)",
}
_BESIDE_BEAMFORMERS = {"outage_rates", "shortfall", "members"}
_MAX_LISTED = 12


def choose(nodes: Sequence[Node], options: Options) -> StoredArray:
    """Returns the array called `key`, or without a key the only one that could be channels."""
    key = options.key
    arrays = join_pairs([array for array in flatten(nodes, key) if not array.is_logical])
    arrays = _with_polar_pairs(arrays, options)
    if key is None:
        # Our results are saved with these beside them.
        beside = {COVARIANCE_KEY, *_BESIDE_BEAMFORMERS}
        arrays = [array for array in arrays if array.key not in beside] or arrays
        return _readable(_only_candidate(arrays))
    if "+" in key and not _matches(arrays, key):
        return _readable(_pair_by_key(arrays, key, options))
    return _readable(_by_key(arrays, key))


def are_our_results(nodes: Sequence[Node]) -> bool:
    """Tells whether these are what `solve` or `predict` writes, whose order of axes is known."""
    keys = {node.key for node in nodes}
    # MATLAB's h5write cannot write complex numbers.
    has_complex = any(isinstance(node, StoredArray) and node.dtype.kind == "c" for node in nodes)
    return has_complex and (keys - _BESIDE_BEAMFORMERS == {"V"} or keys == {"H", COVARIANCE_KEY})


def choose_companion(what: str, nodes: Sequence[Node], key: str | None) -> StoredArray:
    """Returns the array called `key`, or else the only one that could be `what`."""
    arrays = flatten(nodes, key)
    if what == "mask":
        preferred = [[a for a in arrays if a.dtype.kind in kinds] for kinds in ("b", "iufO")]
    else:
        arrays = join_pairs([array for array in arrays if not array.is_logical])
        preferred = [arrays]
    if key is None and what == "covariance" and are_our_results(nodes):
        key = COVARIANCE_KEY
    if key is not None:
        return _readable(_by_key(arrays, key))
    preferred.insert(
        0, [a for a in arrays if re.search(f"(^|[./])({_COMPANION_NAMES[what]})$", a.key)]
    )
    groups = ([a for a in group if _has_entries(a) and not a.by_key_only] for group in preferred)
    candidates = next(filter(None, groups), arrays)
    if len(candidates) != 1:
        raise ContentError(
            f"it is not clear which array is the {what}: {_listing(candidates)}; "
            "choose one with key (--key)"
        )
    return _readable(candidates[0])


def _readable(array: StoredArray) -> StoredArray:
    if array.problem:
        raise ContentError(f"{array.label} {array.problem}")
    return array


def _with_polar_pairs(arrays: list[StoredArray], options: Options) -> list[StoredArray]:
    """Offers amplitudes and phases in place of their halves. A complex H goes before them."""
    has_channel = any(a.dtype.kind == "c" and _CHANNEL_NAME.search(a.key) for a in arrays)
    pairs = [] if options.parts == NO_PARTS else join_polar_pairs(arrays)
    halves = {key for pair in pairs for key in pair.aliases}
    is_passed_over = has_channel and options.parts is None
    pairs = [replace(pair, by_key_only=pair.by_key_only or is_passed_over) for pair in pairs]
    return [array for array in arrays if array.key not in halves] + pairs


def _pair_by_key(arrays: list[StoredArray], key: str, options: Options) -> StoredArray:
    first, second = (_readable(_by_key(arrays, half)) for half in key.split("+", 1))
    if "c" in (first.dtype.kind, second.dtype.kind):
        raise ContentError(f"the key {key!r} must name two real arrays")
    if options.parts not in NAMED_PARTS:
        raise ContentError(
            f"say what the two arrays of the key {key!r} are, as in {spelled('parts', 'real-imag')}"
        )
    return replace(join(first, second, key), is_unnamed_pair=True)


def _matches(arrays: list[StoredArray], key: str) -> list[StoredArray]:
    wanted = normalize_key(key)

    def keys(array: StoredArray) -> list[str]:
        return [normalize_key(name) for name in (array.key, *array.aliases)]

    return (
        [array for array in arrays if key in (array.key, *array.aliases)]
        or [array for array in arrays if wanted in keys(array)]
        or [
            array
            for array in arrays
            if not array.by_key_only and any(name.endswith(f".{wanted}") for name in keys(array))
        ]
    )


def _by_key(arrays: list[StoredArray], key: str) -> StoredArray:
    matches, wanted = _matches(arrays, key), normalize_key(key)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ContentError(f"the key {key!r} fits {_listing(matches)}; give one of these in full")
    if inside := [array for array in arrays if normalize_key(array.key).startswith(f"{wanted}.")]:
        return _only_candidate(inside)
    if [array.key for array in arrays] == [""]:
        raise ContentError(f"it holds one unnamed array and no {key!r}; leave out key (--key)")
    raise ContentError(
        f"it has no numeric array {key!r}; set key (--key) to one that it holds: {_listing(arrays)}"
    )


def _only_candidate(arrays: list[StoredArray]) -> StoredArray:
    offered = [array for array in arrays if not array.by_key_only]
    if not offered:
        raise ContentError("it holds no numeric array; save the channels as a complex array")
    best = max(map(_likeness, offered))
    # A name never decides, but a real H beside a complex codebook must not be passed over.
    candidates = [
        array
        for array in offered
        if _likeness(array) == best or (_CHANNEL_NAME.search(array.key) and _has_entries(array))
    ]
    if not best:
        # One antenna and one user give a complex scalar, which only its name tells from a setting.
        named = [array for array in candidates if _CHANNEL_NAME.search(array.key)]
        candidates = [array for array in named if array.dtype.kind == "c"] or candidates
    readable = [array for array in candidates if array.dtype.kind != "O"]
    if readable == [array for array in candidates if _CHANNEL_NAME.search(array.key)]:
        candidates = readable or candidates
    if len(candidates) > 1:
        found = "several arrays could be" if best else "no array looks like"
        raise ContentError(
            f"{found} the channels: {_listing(candidates)}; choose one with key (--key)"
        )
    (chosen,) = candidates
    if chosen.dtype.kind in "iuf" and is_named_as_part(chosen.key):
        return replace(
            chosen,
            problem="is named like one part of a complex array, but the other part is missing; "
            "save both, or if it is complete say "
            f"{spelled('key', chosen.key)} and {spelled('parts', NO_PARTS)}",
        )
    return chosen


def _has_entries(array: StoredArray) -> bool:
    return array.dtype.kind == "O" or (len(array.shape) >= 2 and array.size != 1)


def _is_matrix(array: StoredArray) -> bool:
    # MATLAB stores scalars and vectors with two axes as well.
    shape = array.shape[array.stacked_axes :]
    return len(shape) > 2 or (len(shape) == 2 and min(shape) > 1)


def _likeness(array: StoredArray) -> int:
    """Ranks how much an array looks like channels, from 0 (not at all) to 3."""
    if array.dtype.kind == "O":
        return 1
    if not _has_entries(array):
        return 0
    has_parts_axis = len(array.shape) - array.stacked_axes >= 4 and array.shape[-1] == 2
    if array.dtype.kind == "c" or has_parts_axis:
        return 3 if _is_matrix(array) else 2
    if not _is_matrix(array):
        return 0
    return 2 if len(array.shape) > 2 else 1


def _listing(arrays: list[StoredArray]) -> str:
    offered = [array for array in arrays if not array.by_key_only] or arrays
    entries = [
        f"{array.label} ({array.problem.partition(';')[0]})"
        if array.dtype.kind == "O"
        else f"{array.label} {array.shape}"
        for array in offered[:_MAX_LISTED]
    ]
    if len(offered) > _MAX_LISTED:
        entries.append(f"and {len(offered) - _MAX_LISTED} more")
    return ", ".join(entries) or "none"
