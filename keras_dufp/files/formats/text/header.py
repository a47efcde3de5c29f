"""Finds the rows of titles. A damaged row of entries must not pass for one of them."""

import re
from collections.abc import Iterable

from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import kinds_of
from keras_dufp.files.formats.text.titles import INDEX, counts_up

_WORDS = {kind.WORD, kind.UNIT}
_UNIT_IN_BRACKETS = re.compile(r"[(\[]\D+[)\]]")


def count_title_rows(rows: Iterable[list[str]], last_rows: list[list[str]]) -> int:
    """Counts the rows down to the last title. The `last_rows` show where entries stand."""
    model = max(map(kinds_of, reversed(last_rows)), key=lambda row: len(_numeric(row)), default=[])
    columns = [c for c in _numeric(model) if model[c] > kind.UNIT] or _numeric(model)
    count, levels, is_titled = 0, 0, False
    for position, short in enumerate(rows if columns else ()):
        row = short + [""] * (len(model) - len(short))
        cells = [row[column] for column in columns]
        found = set(kinds_of(cells))
        names_each = found <= _WORDS and len(set(cells)) == len(cells)
        if max(kinds_of(row)) > kind.UNIT:
            break
        if is_titled:
            is_title = names_each or _is_units(row[: columns[0]], cells)
        elif not any(cells):
            # Below titles of several levels, pandas gives the names of its index a row.
            is_title = levels > 1 or len(short) == 1
        elif found <= _WORDS | {kind.EMPTY}:
            is_title = names_each or len(set(cells)) > 1
        else:
            is_title = _is_marked_as_labels(row, model, columns)
        if is_title:
            count = position + 1
        elif is_titled or min(found) >= kind.TRUTH:
            break
        levels, is_titled = levels + all(cells), is_titled or names_each
    return count


def _numeric(kinds: list[int]) -> list[int]:
    return [c for c, found in enumerate(kinds) if found >= kind.BROKEN and found != kind.UNIT]


def _is_units(names: list[str], cells: list[str]) -> bool:
    """A user whose entries were lost still has a name."""
    is_nameless = (
        bool(names) and not any(names) and all(cells) and max(kinds_of(cells)) <= kind.BROKEN
    )
    return is_nameless or all(map(_UNIT_IN_BRACKETS.fullmatch, cells))


def _is_marked_as_labels(row: list[str], model: list[int], columns: list[int]) -> bool:
    """Tells whether a row with real numbers shows that it holds no entries."""
    found = set(kinds_of([row[column] for column in columns]))
    numbers = [value for its, value in map(kind.parse, row) if its == kind.INTEGER]
    has_corner = model[0] != kind.EMPTY and (not row[0] or bool(INDEX.fullmatch(row[0])))
    if kind.WORD in found and len(row) == 2 * len(model) > 2:
        return True  # Spaces have split titles such as "user 1".
    if max(model) <= kind.UNIT:
        is_whole = set(kinds_of([row[c] for c in columns if c])) <= {kind.WORD, kind.INTEGER}
        is_unlike_entries = bool(row[0]) or counts_up(numbers) or kind.INTEGER not in model[1:]
        return has_corner and is_whole and is_unlike_entries
    if kind.BROKEN in found:
        return False
    if kind.WORD in found and (kind.EMPTY in found or len(row) > len(model)):
        return True
    if columns[0] > 0 and (has_corner or kinds_of(row)[0] == kind.WORD != model[0]):
        return kind.EMPTY not in found
    # Python writes no entry of a complex array as a bare number.
    is_whole = kind.DECIMAL not in found and (len(set(numbers)) > 1 or numbers == [0])
    return kind.PYTHON in model and is_whole and sum(map(bool, row)) >= len(columns)
