"""Parses lines of text into arrays, without keeping a Python object for each cell."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import parse, sniff_delimiter, split
from keras_dufp.files.formats.text.first_row import first_row_of_entries
from keras_dufp.files.limits import check_size

MAX_LABEL_LEVELS = 8
_BLOCK_CHARACTERS, _BLOCK_CELLS, _SNIFFED_LINES = 1 << 16, 1 << 14, 40
# "#VALUE!" is a spreadsheet's broken cell, and "#," the title of an index column.
_SKIPPED = re.compile(r"""[ \t,;|"]*$|\s*"?(#(?![A-Z/]+[!?0A]|\s*[,;\t])|%|```|sep=.)""")

Line = tuple[int, str]


@dataclass(frozen=True)
class Passage:
    """Some lines of a file, of which the first has the number `first_number`."""

    text: str
    first_number: int = 1

    def all_lines(self) -> Iterator[Line]:
        start, number = 0, self.first_number
        while start < len(self.text):
            end = self.text.find("\n", start + _BLOCK_CHARACTERS)
            end = len(self.text) if end < 0 else end
            block = self.text[start:end].split("\n")
            yield from enumerate(block, number)
            start, number = end + 1, number + len(block)

    def lines(self) -> Iterator[Line]:
        """Yields the lines that are neither empty nor comments, with their numbers."""
        return (line for line in self.all_lines() if not _SKIPPED.match(line[1]))

    def last_lines(self) -> list[str]:
        found: list[str] = []
        end = len(self.text)
        while end > 0 and len(found) < _SNIFFED_LINES:
            start = self.text.rfind("\n", 0, end) + 1
            if not _SKIPPED.match(line := self.text[start:end]):
                found.append(line)
            end = start - 1
        return found[::-1]


@dataclass(frozen=True)
class Table:
    """The rows of a passage from the first that has numbers, as arrays `[rows, columns]`.

    Attributes:
        passage: The text.
        delimiter: What separates its cells.
        first_row: How many of its lines are above these rows.
        titles: The cells of the last few of those lines.
        marks: Each cell's kind and marks, as `cells.parse` gives them.
        values: Each cell's value.
    """

    passage: Passage
    delimiter: str
    first_row: int
    titles: list[list[str]]
    marks: np.ndarray
    values: np.ndarray

    @property
    def kinds(self) -> np.ndarray:
        return self.marks & kind.KIND_BITS

    @property
    def filled_columns(self) -> range:
        filled = np.flatnonzero((self.kinds > kind.EMPTY).any(axis=0))
        return range(filled[0], filled[-1] + 1)

    def rows(self, start: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and the cells of each row, by going through the text again."""
        for number, line in islice(self.passage.lines(), self.first_row + start, None):
            yield number, split(line, self.delimiter)

    def row(self, position: int) -> tuple[int, list[str]]:
        return next(self.rows(position))

    def with_titles(self, count: int) -> "Table":
        """Returns the table whose titles include the first `count` of these rows."""
        return replace(
            self,
            first_row=self.first_row + count,
            titles=self.titles + [cells for _, cells in islice(self.rows(), count)],
            marks=self.marks[count:],
            values=self.values[count:],
        )

    def comment_titles(self) -> list[str]:
        """Returns the cells of a comment just above the rows, where `np.savetxt` puts titles."""
        above = self.row(0)[0] - self.passage.first_number - 1
        line = next(islice(self.passage.all_lines(), above, None))[1] if above >= 0 else ""
        return split(line.lstrip("#% "), self.delimiter) if line.startswith(("#", "%")) else []


def read_table(passage: Passage, header: int | None, max_bytes: int) -> Table:
    """Parses a passage below its first `header` lines, or else below its lines of words."""
    last_lines = passage.last_lines()
    delimiter = sniff_delimiter(last_lines)
    start = header
    if start is None:
        rows = (split(line, delimiter) for _, line in passage.lines())
        start = first_row_of_entries(rows, [split(line, delimiter) for line in last_lines])
    lines = passage.lines()
    titles = deque(islice(lines, start), maxlen=MAX_LABEL_LEVELS)
    if start is not None and next(lines, None):
        marks, values = _parse_rows(passage, start, delimiter, max_bytes)
        above = [split(line, delimiter) for _, line in titles]
        return Table(passage, delimiter, start, above, marks, values)
    where = f" below its {header} rows of header" if header else ""
    raise ContentError(
        f"it holds no matrix of numbers{where}; write one row a line, as in 1.5-2i,3+4i"
    )


def short_row(line_number: int, length: int, width: int) -> ContentError:
    """Returns the error for a row that lacks entries."""
    return ContentError(
        f"line {line_number} has {length} of {width} columns; give every row the same length, and "
        "remove notes below the matrix or count those above it in header (--header)"
    )


def _parse_rows(
    passage: Passage, first_row: int, delimiter: str, max_bytes: int
) -> tuple[np.ndarray, np.ndarray]:
    all_marks, all_values, all_lengths = bytearray(), bytearray(), bytearray()
    cells: list[str] = []
    lengths: list[int] = []

    def parse_pending() -> None:
        check_size("the table", len(all_values) + 16 * len(cells), max_bytes)
        for start in range(0, len(cells), _BLOCK_CELLS):
            block = cells[start : start + _BLOCK_CELLS]
            # Short cells are many, but they repeat.
            parsed = {cell: parse(cell) for cell in set(block)}
            all_marks.extend([parsed[cell][0] for cell in block])
            all_values.extend(np.array([parsed[cell][1] for cell in block], complex).tobytes())
        all_lengths.extend(np.array(lengths, np.int32).tobytes())
        cells.clear()
        lengths.clear()

    for _, line in islice(passage.lines(), first_row, None):
        row = split(line, delimiter)
        cells.extend(row)
        lengths.append(len(row))
        if len(cells) >= _BLOCK_CELLS:
            parse_pending()
    parse_pending()

    marks, values = np.frombuffer(all_marks, np.uint8), np.frombuffer(all_values, complex)
    row_lengths = np.frombuffer(all_lengths, np.int32)
    shape = len(row_lengths), int(row_lengths.max())
    if shape[0] * shape[1] == len(marks):
        return marks.reshape(shape), values.reshape(shape)
    # One long row among many short ones must not cost their product.
    if shape[0] * shape[1] > 2 * len(marks) + _BLOCK_CELLS:
        number, _ = next(islice(passage.lines(), first_row + int(row_lengths.argmin()), None))
        raise short_row(number, int(row_lengths.min()), shape[1])
    is_present = np.arange(shape[1]) < row_lengths[:, None]
    padded_marks, padded_values = np.zeros(shape, np.uint8), np.zeros(shape, complex)
    padded_marks[is_present], padded_values[is_present] = marks, values
    return padded_marks, padded_values
