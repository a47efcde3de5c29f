"""Parses lines of text into arrays, without keeping a Python object for each cell."""

import re
from array import array
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from operator import itemgetter

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import delimiter_of, parse, split
from keras_dufp.files.formats.text.header import count_title_rows
from keras_dufp.files.limits import check_size
from keras_dufp.files.options import Options

_SAMPLED_LINES, _MOST_TITLE_LEVELS = 40, 8
# "#VALUE!" is a spreadsheet's broken cell, and "#," the title of an index column.
_SKIPPED = re.compile(r"""[\s,;|"]*$|\s*"?(#(?![A-Z/]+[!?0A]|\s*[,;\t])|%|```|sep=.)""")
# A cell in quotes may hold line breaks.
_LINE = re.compile(r'^(?:[^"\n]++|(?<![^,;\t|\n])"(?:[^"]++|"")*+"(?![^,;\t|\n])|")*+$', re.M)


class Table:
    """The rows of `text` below its titles. Its first line is `first_number` in the file.

    Attributes:
        header: How many rows hold titles, not counting empty lines and comments.
        titles: The cells of the last few of those.
        kinds: How each cell is written, `[rows, columns]`.
        values: Each cell's value.
        width: The columns up to the last that is filled.
    """

    def __init__(self, text: str, options: Options, first_number: int = 1) -> None:
        self.text, self._first_number = text, first_number
        last_lines = [line for _, line in deque(self._lines(), _SAMPLED_LINES)]
        self.delimiter = delimiter_of(last_lines[-max(len(last_lines) // 2, 1) :], options.decimal)
        self.header = options.header or 0
        if options.header is None:
            last_rows = [split(line, self.delimiter) for line in last_lines]
            self.header = count_title_rows((cells for _, cells in self.rows()), last_rows)
        above = deque(islice(self._lines(), self.header), _MOST_TITLE_LEVELS)
        self.titles = [split(line, self.delimiter) for _, line in above]
        self.kinds, self.values = self._parsed(options)
        self.width = int(np.flatnonzero(self.kinds.any(axis=0))[-1]) + 1
        # A lone i or j is a number among numbers, and a name among names.
        is_unit = self.kinds == kind.UNIT
        beside = np.where(is_unit, kind.EMPTY, self.kinds).max(axis=0)
        meant = np.select(
            [beside >= kind.INTEGER, beside == kind.WORD], [kind.COMPLEX, kind.WORD], kind.BROKEN
        )
        np.copyto(self.kinds, meant, "unsafe", is_unit)
        self.values[self.kinds < kind.TRUTH] = 0

    def rows(self, start: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and the cells of each row, by going through the text again."""
        for number, line in islice(self._lines(), self.header + start, None):
            yield number, split(line, self.delimiter)

    def row(self, position: int) -> tuple[int, list[str]]:
        return next(self.rows(position))

    def comment(self) -> list[str]:
        """Returns the cells of a comment just above the rows, where `np.savetxt` puts titles."""
        above = self.text.split("\n", self.row(0)[0] - self._first_number)[-2:-1]
        line = above[0] if above else ""
        return split(line.lstrip("#% "), self.delimiter) if line.startswith(("#", "%")) else []

    def _lines(self) -> Iterator[tuple[int, str]]:
        number = self._first_number
        for line in map(itemgetter(0), _LINE.finditer(self.text)):
            if not _SKIPPED.match(line):
                yield number, line.replace("\n", " ")
            number += 1 + line.count("\n")

    def _parsed(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        kinds, parts, lengths = array("B"), array("d"), array("i")
        cached = lru_cache(1024)(parse)  # Short cells are many, but they repeat.
        for _, cells in self.rows():
            check_size("the table", 16 * (len(kinds) + len(cells)), options.max_bytes)
            lengths.append(len(cells))
            for found, value in map(cached, cells):
                kinds.append(found)
                parts.extend((value.real, value.imag))
        if set(kinds) <= {kind.EMPTY, kind.WORD, kind.UNIT}:
            where = f" below its {self.header} rows of header" if self.header else ""
            raise ContentError(
                f"it holds no matrix of numbers{where}; write one row a line, as in 1.5-2i,3+4i"
            )
        shape = len(lengths), max(lengths)
        # One long row among many short ones must not cost their product.
        if shape[0] * shape[1] > 2 * len(kinds):
            raise short_row(*self.row(lengths.index(min(lengths))), shape[1])
        is_present = np.arange(shape[1]) < np.array(lengths)[:, None]
        padded = np.zeros(shape, np.uint8), np.zeros(shape, complex)
        padded[0][is_present], padded[1][is_present] = kinds, np.frombuffer(parts, complex)
        # In a row that lacks an entry, other data has taken its place.
        if options.columns is None and (padded[0][:, min(lengths) :] >= kind.INTEGER).any():
            raise short_row(*self.row(lengths.index(min(lengths))), shape[1])
        return padded


def short_row(number: int, cells: list[str], width: int) -> ContentError:
    """Returns the error for a row that lacks entries."""
    return ContentError(
        f"line {number} has {len(cells)} of {width} columns; give every row the same length, and "
        "remove notes below the matrix or count those above it in header (--header)"
    )
