"""What the readers of all formats report: arrays that are described but not yet read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.parts import PART_NAMES, Parts, complex_dtype, join_parts

SPARSE_PROBLEM = "is a sparse matrix; save full() of it"


@dataclass(frozen=True)
class StoredArray:
    """One array in a file.

    Attributes:
        key: The name by which a user picks it; empty if the format has no names.
        shape: Its shape as the program that wrote it shows it.
        dtype: Its element type; `object` if that is unknown.
        read: Reads it, or raises `ContentError`.
        extra_bytes: What reading allocates, if that can exceed the array itself.
        stacked_axes: How many leading axes come from cell or struct arrays.
        by_key_only: Whether another entry already offers the same data.
        aliases: Other keys that pick it.
        problem: Why it cannot be read, as words that follow its key.
        parts: What the real and the imaginary part of each entry mean, by their names.
        is_unnamed_pair: Whether it joins two arrays whose names do not say what they are.
        remark: What the reader left out or put in order, for a warning.
    """

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    extra_bytes: int = 0
    stacked_axes: int = 0
    by_key_only: bool = False
    aliases: tuple[str, ...] = ()
    problem: str = ""
    parts: Parts | None = None
    is_unnamed_pair: bool = False
    remark: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return repr(self.key) if self.key else "the array"

    @property
    def described(self) -> str:
        return f"{self.label} has shape {self.shape}"

    @property
    def is_logical(self) -> bool:
        return self.dtype.kind == "b"


@dataclass(frozen=True)
class Container:
    """A cell or struct array.

    Attributes:
        key: Its name.
        shape: Its shape in MATLAB.
        elements: What is in each element, in MATLAB's column-major order, with keys relative to
            the element (`""` or `".field"`).
        brackets: What encloses an index in MATLAB: `"{}"` for cells, `"()"` for structs.
    """

    key: str
    shape: tuple[int, ...]
    elements: list[list["Node"]]
    brackets: str = "{}"


Node = StoredArray | Container


def normalize_key(key: str) -> str:
    """Returns a spelling of `key` that ignores letter case and the choice of separator."""
    return key.strip().strip("/").replace("/", ".").casefold()


def unreadable(
    key: str, problem: str, shape: tuple[int, ...] = (), dtype: np.dtype | None = None
) -> StoredArray:
    """Describes something that is listed in messages but refused when it is picked."""

    def refuse() -> np.ndarray:
        raise ContentError(f"{key!r} {problem}")

    dtype = np.dtype(object) if dtype is None else dtype
    return StoredArray(key, shape, dtype, refuse, problem=problem)


def in_memory(key: str, values: np.ndarray, parts: Parts | None = None) -> StoredArray:
    """Describes an array that has been read already."""
    return StoredArray(key, values.shape, values.dtype, lambda: values, parts=parts)


def numeric_arrays(array: StoredArray) -> list[StoredArray]:
    """Returns the numeric and logical arrays in `array`: itself, its joined parts or its fields."""
    dtype, fields = array.dtype, array.dtype.names
    if dtype.subdtype:
        return numeric_arrays(replace(array, shape=array.shape + dtype.shape, dtype=dtype.base))
    if not fields:
        return [array] if dtype.kind in "biufc" else []

    array = replace(array, extra_bytes=max(array.extra_bytes, array.size * dtype.itemsize))
    by_lowercase = {name.lower(): name for name in fields if dtype[name].kind in "iuf"}
    for part_names in PART_NAMES:
        if len(fields) == 2 and set(part_names) == set(by_lowercase):
            return [_join_fields(array, *(by_lowercase[name] for name in part_names))]
    return [found for name in fields for found in numeric_arrays(_field(array, name))]


def _field(array: StoredArray, name: str) -> StoredArray:
    key = f"{array.key}.{name}" if array.key else name
    return replace(array, key=key, dtype=array.dtype[name], read=lambda: array.read()[name])


def _join_fields(array: StoredArray, real: str, imag: str) -> StoredArray:
    def read() -> np.ndarray:
        records = array.read()
        return join_parts(records[real], records[imag])

    dtype = complex_dtype(np.result_type(array.dtype[real], array.dtype[imag]))
    return replace(array, dtype=dtype, read=read)
