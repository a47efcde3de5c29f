"""Takes the entries from a table, and refuses those that could mean something else."""

import re
from collections.abc import Iterator

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import kind_of
from keras_dufp.files.formats.text.table import Table, short_row

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_POINT_AS_GROUPING = re.compile(r"[+-]?(\d{1,3}|[1-9]\d{0,2}\.\d{3})")


def refuse_summary(table: Table) -> None:
    """Refuses a last row of sums or means, which would pass for entries."""
    if len(table.marks) < 2 or not (table.kinds[-1] == kind.WORD).any():
        return
    number, cells = table.row(len(table.marks) - 1)
    column, label = next((column, cell) for column, cell in enumerate(cells) if cell)
    if _SUMMARY.fullmatch(label):
        raise ContentError(
            f"line {number}, entry {column + 1}: {label!r} seems to sum up the rows above; "
            "remove that row, or rename it if it holds entries"
        )


def note_points(table: Table, columns: list[int], notes: list[str]) -> None:
    """Says so if whole numbers with points between their thousands would look the same."""
    kinds = table.kinds[:, columns]
    if table.delimiter not in ";\t" or set(np.unique(kinds)) != {kind.INTEGER, kind.DECIMAL}:
        return
    if all(_POINT_AS_GROUPING.fullmatch(cells[c]) for _, cells in table.rows() for c in columns):
        number, cells, column = _first(table, columns, kinds == kind.DECIMAL)
        notes.append(
            f"line {number}, entry {column + 1}: the point in {cells[column]!r} is taken as a "
            "decimal point; if it separates thousands, save the numbers without it"
        )


def take_entries(table: Table, columns: list[int]) -> np.ndarray:
    """Returns these columns as a matrix: complex if any entry is, else real or logical."""
    is_one_run = columns == list(range(columns[0], columns[-1] + 1))
    picked = slice(columns[0], columns[-1] + 1) if is_one_run else columns
    marks, values = table.marks[:, picked], table.values[:, picked]
    kinds = marks & kind.KIND_BITS
    if (kinds == kind.TRUTH).all():
        return values != 0
    _check_all_are_numbers(table, columns, kinds)
    _check_commas(table, columns, marks)
    if table.delimiter == " ":
        _check_signs(table, columns, marks)
    is_complex = kinds >= kind.UNIT
    if not is_complex.any():
        return values.real
    if np.count_nonzero(is_complex) == is_complex.size - 1 and not is_complex[-1, -1]:
        last = table.row(len(kinds) - 1)[1][columns[-1]]
        if table.passage.text.endswith(last):
            raise ContentError(
                f"it seems truncated, as only its last entry {last!r} has no imaginary part; "
                "copy it again, or add +0i"
            )
    return values


def _first(table: Table, columns: list[int], where: np.ndarray) -> tuple[int, list[str], int]:
    """Returns the line number, the row's cells and the column of the first marked entry."""
    row, position = divmod(int(where.argmax()), where.shape[1])
    return *table.row(row), columns[position]


def _check_all_are_numbers(table: Table, columns: list[int], kinds: np.ndarray) -> None:
    if (kinds == kind.ABSENT).any():
        number, cells, _ = _first(table, columns, kinds == kind.ABSENT)
        raise short_row(number, len(cells), columns[-1] + 1)
    if (kinds < kind.INTEGER).any():
        number, cells, column = _first(table, columns, kinds < kind.INTEGER)
        if kind.has_thousands(cells[column]):
            raise ContentError(
                f"line {number}, entry {column + 1}: {cells[column][:40]!r} seems to have a "
                "separator between its thousands; save the numbers without one"
            )
        found = f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
        raise ContentError(
            f"line {number}, entry {column + 1}: {found}; write it as in 1.5-2i, or say where the "
            "entries are with header (--header) and columns (--columns)"
        )


def _check_commas(table: Table, columns: list[int], marks: np.ndarray) -> None:
    """Refuses commas that could be decimal marks as well as separators."""

    def joined_rows() -> Iterator[tuple[int, str]]:
        return ((number, ",".join(cells[c] for c in columns)) for number, cells in table.rows())

    if (marks & kind.HAS_COMMA).any():
        could_group_digits = table.delimiter != ";" and not (marks & kind.HAS_DECIMAL_COMMA).any()
        if could_group_digits or (marks & kind.HAS_POINT).any():
            number, cells, column = _first(table, columns, marks & kind.HAS_COMMA)
            raise ContentError(
                f"line {number}: the comma in {cells[column]!r} could mark decimals or thousands; "
                "use decimal points throughout, and no thousands separators"
            )
    elif (
        table.delimiter == ","
        and 1 < len(columns) <= 3
        and all(kind_of(row) >= kind.UNIT for _, row in joined_rows())
    ):
        number, row = next(joined_rows())
        raise ContentError(f"line {number}: {row!r} could be one number or two; use decimal points")


def _check_signs(table: Table, columns: list[int], marks: np.ndarray) -> None:
    follows_real = (marks[:, :-1] & kind.KIND_BITS) < kind.UNIT
    is_detached = follows_real & (marks[:, 1:] & kind.HAS_SIGN != 0)
    if is_detached.any():
        number, cells, column = _first(table, columns, is_detached)
        raise ContentError(
            f"line {number}: '{cells[column]} {cells[column + 1]}' could be one number or two; "
            "separate the entries with commas"
        )
