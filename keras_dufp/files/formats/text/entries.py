"""Takes the entries from a table, and refuses those that could mean something else."""

import re
from collections.abc import Iterator

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.table import Table, short_row
from keras_dufp.files.options import Options, spelled

_GROUPED = re.compile(r"\d[\s'\u2019.,]\d{3}(?!\d)")
# A mark that cannot separate thousands. One is enough to settle a file.
_DECIMAL_MARK = r"(?<![1-9])(?<![1-9]\d)(?<![1-9]\d\d){0}|{0}(?!\d{{3}}(?!\d))|\d{{4}}"


def take_entries(table: Table, columns: list[int], options: Options) -> np.ndarray:
    """Returns these columns as a matrix: complex if any entry is, else real or logical."""
    kinds, values = table.kinds[:, columns], table.values[:, columns]
    if (kinds == kind.TRUTH).all():
        return values != 0
    if (kinds < kind.INTEGER).any():
        row, position = divmod(int((kinds < kind.INTEGER).argmax()), len(columns))
        raise _no_number(table, row, columns[position], max(columns) + 1)
    _check_marks(table, columns, options)
    is_complex = kinds >= kind.UNIT
    if not is_complex.any():
        return values.real
    if options.columns is None and not is_complex.all():
        _check_split_entries(table, columns, options)
    if np.count_nonzero(is_complex) == is_complex.size - 1 and not is_complex[-1, -1]:
        last = table.row(len(kinds) - 1)[1][columns[-1]]
        if table.text.endswith(last):
            raise ContentError(
                f"it seems truncated, as only its last entry {last!r} has no imaginary part; "
                "copy it again, or add +0i"
            )
    return values


def _no_number(table: Table, row: int, column: int, width: int) -> ContentError:
    number, cells = table.row(row)
    if column >= len(cells):
        return short_row(number, cells, width)
    found = f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
    advice = "write it as in 1.5-2i"
    if _GROUPED.search(cells[column]):
        advice += " with no separator between thousands"
    above = f"say {spelled('header', table.header + 1)} if it is a title, " if row == 0 else ""
    return ContentError(
        f"line {number}, entry {column + 1}: {found}; {advice}, {above}or say where the entries "
        "are with columns (--columns)"
    )


def _joined_rows(table: Table, columns: list[int], between: str) -> Iterator[tuple[int, str]]:
    return ((number, between.join(cells[c] for c in columns)) for number, cells in table.rows())


def _check_marks(table: Table, columns: list[int], options: Options) -> None:
    """Refuses points and commas that could mark decimals as well as thousands."""
    first_line: dict[str, int] = {}
    settled = {options.decimal}
    for number, row in _joined_rows(table, columns, " "):
        for mark in (mark for mark in ".," if mark in row):
            first_line.setdefault(mark, number)
            if mark not in settled and re.search(_DECIMAL_MARK.format(f"[{mark}]"), row):
                settled.add(mark)
    if len({*first_line, options.decimal} - {None}) > 1:
        mark = "," if "," in first_line else "."
        raise ContentError(
            f"line {first_line[mark]}: {mark!r} could mark decimals or thousands, and is not the "
            "only mark; use one decimal mark throughout, and no separator between thousands"
        )
    # Where points separate thousands, the numbers under 1000 have none.
    has_whole = (table.kinds[:, columns] == kind.INTEGER).any()
    is_open = {
        ".": table.delimiter in ";\t" and has_whole,
        ",": table.delimiter != ";" or has_whole,
    }
    for mark, number in first_line.items():
        if mark not in settled and is_open[mark]:
            raise ContentError(
                f"line {number}: {mark!r} could mark decimals or thousands; say "
                f"{spelled('decimal', mark)}, or save the numbers without such separators"
            )


def _check_split_entries(table: Table, columns: list[int], options: Options) -> None:
    """Refuses a delimiter that could stand inside a complex number."""
    if table.delimiter == " ":
        for number, row in _joined_rows(table, columns, " "):
            if found := re.search(r"(?<!\S)[^\sij]+ [+-][\d.,]+(e[+-]?\d+)?[ij](?!\S)", row, re.I):
                raise ContentError(
                    f"line {number}: {found[0]!r} could be one number or two; write one without "
                    "the space, or name two with columns (--columns)"
                )
    rows = _joined_rows(table, columns, ",")
    could_be_decimal = table.delimiter == "," and options.decimal is None and len(columns) > 1
    if could_be_decimal and all(kind.parse(row)[0] >= kind.UNIT for _, row in rows):
        number, row = next(_joined_rows(table, columns, ","))
        raise ContentError(
            f"line {number}: {row!r} could be one number or two; say "
            f"{spelled('decimal', ',')} or {spelled('decimal', '.')}"
        )
