"""Finds where a table's titles end. A damaged row of entries must not pass for one of them."""

from collections.abc import Iterable

from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import kind_of

Row = list[str]


def first_row_of_entries(rows: Iterable[Row], last_rows: list[Row]) -> int | None:
    """Returns the position of the first row that is meant as entries, if there is one."""
    if not last_rows:
        return None
    width = sum(map(bool, last_rows[-1]))
    model = max(reversed(last_rows), key=lambda row: len(_numeric_columns(row)))
    columns = _numeric_columns(model)
    damaged, title_levels = None, 0
    for position, row in enumerate(rows):
        if _is_plainly_entries(row, width):
            return position if damaged is None else damaged
        kinds = [kind_of(row[column]) for column in columns if column < len(row)]
        words = kinds.count(kind.WORD) + kinds.count(kind.UNIT)
        numbers = sum(map(_is_numeric, kinds))
        has_only_gaps = not words and len(row) >= len(model)
        if words and not numbers:
            # What stands above the columns' titles is no entry, whatever it looks like.
            if 2 * words >= len(columns) and len(row) >= len(model) - 1:
                damaged, title_levels = None, title_levels + (words > 1 or len(columns) == 1)
        elif damaged is None and not (title_levels and _is_units(row, columns)):
            if numbers:
                is_damaged = has_only_gaps or title_levels > 0 or 2 * numbers > len(columns)
            else:
                # Below titles of several levels, pandas gives the names of its index a row.
                is_damaged = has_only_gaps and title_levels == 1
            damaged = position if is_damaged else None
    return damaged


def _is_numeric(found: int) -> bool:
    """A lone I is a title."""
    return found >= kind.BROKEN and found != kind.UNIT


def _numeric_columns(row: Row) -> list[int]:
    return [column for column, cell in enumerate(row) if _is_numeric(kind_of(cell))]


def _is_units(row: Row, columns: list[int]) -> bool:
    """A dash may stand for no unit. A user whose entries are dashes still has a name."""
    return all(row[c] == "-" for c in columns if c < len(row)) and not row[0].strip("-")


def _is_plainly_entries(row: Row, width: int) -> bool:
    kinds = [kind_of(cell) for cell in row if cell]
    if any(found > kind.UNIT for found in kinds):
        return True
    if kinds and min(kinds) >= kind.TRUTH:
        return True
    # A row of entries with a typing error must raise, not pass for a title.
    return len(kinds) == width > 0 and 2 * sum(map(_is_numeric, kinds)) >= width
