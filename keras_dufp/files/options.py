"""What a user can say about a file, beside its layout."""

import numbers
import re
import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_dufp.files.layouts import BATCH, SITES, USERS
from keras_dufp.files.limits import DEFAULT_MAX_BYTES
from keras_dufp.files.parts import NAMED_PARTS, NO_PARTS

_CELL_AXES = {"channels": BATCH, "users": USERS, "sites": SITES}
_COLUMN_RANGE = re.compile(r"\s*([1-9]\d*)\s*(?:(-)\s*([1-9]\d*)?\s*)?")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_channel_file` of these names, checked.

    `is_companion` marks a covariance, probes or a mask, for which nothing can be said of labels.
    """

    key: str | None = None
    max_bytes: int = DEFAULT_MAX_BYTES
    parts: str | None = None
    cells: str | None = None
    header: int | None = None
    columns: str | None = None
    decimal: str | None = None
    shares_cells: bool = False
    is_companion: bool = False

    def __post_init__(self) -> None:
        if not (self.key is None or isinstance(self.key, str)):
            raise _invalid("key", "a string or None", self.key)
        if not (isinstance(self.max_bytes, numbers.Real) and self.max_bytes > 0):
            raise _invalid("max_bytes", "positive", self.max_bytes)
        choices = [*NAMED_PARTS, NO_PARTS]
        if self.parts not in (None, *choices):
            raise _invalid("parts", f"one of {', '.join(map(repr, choices))}", self.parts)
        if not (self.header is None or (is_count(self.header) and self.header >= 0)):
            raise _invalid("header", "a number of rows", self.header)
        if self.decimal not in (None, ".", ","):
            raise _invalid("decimal", "'.' or ','", self.decimal)
        self.cell_axes()
        self.column_ranges()

    def cell_axes(self) -> list[str]:
        """Returns the layout's word for each axis that `cells` names."""
        if self.cells is None:
            return []
        axes = [_CELL_AXES.get(word.strip().lower(), "") for word in str(self.cells).split(",")]
        if not all(axes) or axes.count(USERS) > 1 or axes.count(SITES) > 1:
            wanted = "'users', 'sites' or 'channels', or one for each axis as in 'sites,users'"
            raise _invalid("cells", wanted, self.cells)
        return axes

    def column_ranges(self) -> list[tuple[int, int | None]]:
        """Returns the start and the stop, counting from 0, of each range that `columns` names."""
        ranges = []
        for text in [] if self.columns is None else str(self.columns).split(","):
            match = _COLUMN_RANGE.fullmatch(text)
            if not match or (match[3] and int(match[3]) < int(match[1])):
                wanted = "column numbers that count from 1, as in '2-5', '3-' or '1,4-6'"
                raise _invalid("columns", wanted, self.columns)
            last = match[3] if match[2] else match[1]
            ranges.append((int(match[1]) - 1, int(last) if last else None))
        return ranges


def is_count(value: Any) -> bool:
    """Tells whether `value` is an integer, and not a truth value."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def spelled(name: str, value: object) -> str:
    """Returns an argument as Python and as the command line spell it."""
    return f"{name}={value!r} (--{name} {shlex.quote(str(value))})"


def spelled_columns(columns: list[int]) -> str:
    """Returns the argument that picks these columns, which count from 0."""
    runs = np.split(np.array(columns) + 1, np.flatnonzero(np.diff(columns) != 1) + 1)
    return spelled(
        "columns", ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)
    )


def _invalid(name: str, wanted: str, value: object) -> ValueError:
    return ValueError(f"{name} (--{name.replace('_', '-')}) must be {wanted}; received {value!r}")
