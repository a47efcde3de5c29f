"""Tells a table's entries from the labels and the other data around them."""

from collections import Counter

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.table import MAX_LABEL_LEVELS, Table
from keras_dufp.files.formats.text.titles import is_index, is_other_data, stem
from keras_dufp.files.options import spelled

_MAX_LISTED = 6
_TEXT_KINDS = (kind.ABSENT, kind.EMPTY, kind.WORD, kind.UNIT)


def without_header(table: Table, notes: list[str]) -> Table:
    """Moves rows of numbers that label the columns into the titles."""
    was_marked = False
    for _ in range(MAX_LABEL_LEVELS):
        if len(table.marks) < 2 or not _starts_with_marked_header(table, was_marked, notes):
            break
        table, was_marked = table.with_titles(1), True
    if was_marked:
        return table

    columns = np.flatnonzero((table.kinds >= kind.INTEGER).any(axis=0))
    if len(table.marks) < 2 or not columns.size:
        return table
    span = slice(columns[0], columns[-1] + 1)
    is_titled = bool(column_titles(table))
    place, labels = f"line {table.row(0)[0]}", spelled("header", table.first_row + 1)
    count, is_sure = _count_labels(table.kinds[:, span], table.values[:, span], is_titled)
    if count is None:
        raise ContentError(
            f"{place} counts up, which could be labels or entries; say {labels} for labels, "
            f"or {spelled('header', table.first_row)} for entries"
        )
    if count and not is_sure:
        notes.append(
            f"{place} is taken as labels; say so with {spelled('header', table.first_row + count)}"
            f", or keep it with {spelled('header', table.first_row)}"
        )
    elif not is_sure:
        notes.append(
            f"{place} is unlike the others, but is taken as entries; say so with "
            f"{spelled('header', table.first_row)}, or leave it out with {labels}"
        )
    return table.with_titles(count)


def column_titles(table: Table) -> list[str]:
    """Returns a title for each column up to the last that is filled, or none."""
    width = table.filled_columns.stop
    # pandas gives each level of its titles a row, and the names of its index one more.
    rows = [row[:width] for row in table.titles if len(row) >= width]
    return max(reversed(rows), key=lambda row: sum(map(bool, row[1:])), default=[])


def comment_as_titles(table: Table) -> list[str]:
    """Returns the words of a comment above a complex table, if they name its real columns."""
    words, has_imaginary = table.comment_titles(), _has_imaginary(table)
    if len(words) != len(has_imaginary) or not has_imaginary.any():
        return []
    real = [word for word, is_complex in zip(words, has_imaginary, strict=True) if not is_complex]
    return words if all(map(is_other_data, real)) else []


def entry_columns(table: Table, titles: list[str], notes: list[str]) -> list[int]:
    """Returns the columns that hold entries."""
    kinds = table.kinds
    columns = list(table.filled_columns)
    _refuse_missing_last_column(table, columns[-1])
    is_text = (kinds == kind.WORD).any(axis=0) & np.isin(kinds, _TEXT_KINDS).all(axis=0)
    if titles:
        columns = [column for column in columns if not is_text[column]] or columns
    elif len(kinds) > 1 and not is_text[columns].all():
        columns = columns[int(is_text[columns].argmin()) :]

    left_out: list[int] = []
    doubtful: list[int] = []
    if titles and (
        titles[columns[-1]] or (len(columns) > 2 and all(titles[columns[0] : columns[-1]]))
    ):
        columns, left_out, doubtful = _judge_by_titles(table, titles, columns)
    elif len(columns) > 1:
        span = slice(columns[0], columns[-1] + 1)
        count, is_sure = _count_labels(kinds[:, span].T, table.values[:, span].T, False)
        if count is None:
            raise ContentError(
                f"column {columns[0] + 1} counts up, which could be labels or entries; say "
                f"{_columns(columns[1:])} for labels, or {_columns(columns)} for entries"
            )
        left_out = [] if is_sure else columns[:count]
        doubtful = [] if is_sure or count else columns[:1]
        columns = columns[count:]
        has_imaginary = _has_imaginary(table)
        if has_imaginary.any() and len(kinds) > 1:
            # A dead antenna is all 0+0i, and a reference antenna all 1+0i.
            is_plain = np.all(
                ((table.values == 0) | (table.values == 1)) & (kinds > kind.UNIT), axis=0
            )
            doubtful = [c for c in columns if not (has_imaginary[c] or is_plain[c])]

    if left_out:
        note_left_out(left_out, columns, titles, notes)
    if doubtful and (others := sorted(set(columns) - set(doubtful))):
        notes.append(
            f"{_named(doubtful, titles)} could be other data, but counts as entries; say so with "
            f"{_columns(columns)}, or leave it out with {_columns(others)}"
        )
    return columns


def note_left_out(
    left_out: list[int], kept: list[int], titles: list[str], notes: list[str]
) -> None:
    """Says which columns of numbers are not taken as entries."""
    notes.append(
        f"{_named(left_out, titles)} is taken as labels or other data, and left out; say so with "
        f"{_columns(kept)}, or name other columns"
    )


def _starts_with_marked_header(table: Table, follows_header: bool, notes: list[str]) -> bool:
    """Tells whether the first row has a word or an empty corner where entries cannot have one."""
    kinds = table.kinds
    top, bottom = kinds[0], kinds[-1]
    if (top > kind.UNIT).any():
        return False
    if np.isin(top, _TEXT_KINDS).all():
        return follows_header and bool((top == kind.WORD).any())
    lacks_corner = top[-1] == kind.ABSENT and top[0] >= kind.INTEGER and bottom[0] == kind.INTEGER
    if lacks_corner and bottom[-1] == kind.PYTHON and (top[:-1] != kind.ABSENT).all():
        return True
    number, cells = table.row(0)
    filled = np.flatnonzero(bottom > kind.EMPTY)
    first, corner = int(filled[0]), int((top > kind.EMPTY).argmax())
    has_corner = first < corner and (top[corner : filled[-1] + 1] > kind.EMPTY).all()
    has_corner = has_corner and (bottom[:corner] <= kind.UNIT).all()
    names_index = top[first] == kind.WORD and is_index(cells[first])
    if not (has_corner or names_index or ((top == kind.WORD) & (bottom >= kind.INTEGER)).any()):
        return False
    if not (names_index or (kinds > kind.UNIT).any()) and _could_be_broken_entries(table, first):
        return False
    numbers = table.values[0, top >= kind.INTEGER]
    if not (names_index or (kinds == kind.PYTHON).any() or _counts_up(numbers)):
        notes.append(
            f"line {number} is taken as labels; say so with "
            f"{spelled('header', table.first_row + 1)}, or repair it if it holds entries"
        )
    return True


def _could_be_broken_entries(table: Table, first_column: int) -> bool:
    """Tells whether the first row of a real table is more likely entries with a gap or a slip."""
    kinds, titles = table.kinds, column_titles(table)
    if titles and titles[first_column]:
        return True
    has_decimals = (kinds[0] == kind.DECIMAL).any()
    return bool(has_decimals and (titles or (kinds[1:, first_column] == kind.DECIMAL).any()))


def _count_labels(
    kinds: np.ndarray, values: np.ndarray, is_titled: bool
) -> tuple[int | None, bool]:
    """Returns how many leading rows are unmarked labels, or None, and whether that is sure."""
    if (kinds[0] >= kind.UNIT).any() or (kinds[0] < kind.INTEGER).any():
        return 0, True
    is_whole = (kinds[:MAX_LABEL_LEVELS] == kind.INTEGER).all(axis=1)
    counts_up = bool(is_whole[0]) and _counts_up(values[0])
    rest = kinds[1:]
    if (rest == kind.PYTHON).any() and not (rest == kind.COMPLEX).any():
        # Python writes no entry of a complex array as a bare number.
        count = int(is_whole.argmin())
        # A reference antenna has a 1 for every user.
        if count and (kinds.shape[1] == 1 or (values[:count] != values[:count, :1]).any()):
            return count, count == 1 and counts_up
        return 0, False
    if (rest >= kind.UNIT).any():
        is_mostly_complex = 2 * np.count_nonzero(rest >= kind.UNIT) > rest.size
        if counts_up and kinds.shape[1] > 1 and is_mostly_complex and not is_titled:
            return None, False
        return 0, kinds.shape[1] == 1
    if is_titled or kinds.shape[1] == 1 or not is_whole[0]:
        return 0, True
    counts_from_zero = counts_up and values[0, 0] == 0
    if (rest == kind.DECIMAL).all():
        return int(counts_from_zero), False
    return 0, not (counts_up and kinds.shape[1] > 2)


def _judge_by_titles(
    table: Table, titles: list[str], columns: list[int]
) -> tuple[list[int], list[int], list[int]]:
    """Returns the columns to keep, those to report as left out, and the doubtful among the kept."""
    kinds = table.kinds
    is_bare = ~np.any(kinds > kind.UNIT, axis=0)
    is_whole = np.all(kinds == kind.INTEGER, axis=0)
    has_decimals = np.any(kinds == kind.DECIMAL, axis=0)
    has_imaginary = _has_imaginary(table)
    is_python = (kinds == kind.PYTHON).any() and not (kinds == kind.COMPLEX).any()
    is_real_table = not has_imaginary.any()
    likely = [
        c for c in columns if has_imaginary[c] or (is_real_table and not is_other_data(titles[c]))
    ]
    stems = Counter(stem(titles[column]) for column in likely)
    family, family_size = stems.most_common(1)[0] if stems else ("", 0)
    is_numbered = any(stem(titles[c]) == family and titles[c][-1:].isdigit() for c in likely)

    kept: list[int] = []
    left_out, doubtful = [], []
    for column in columns:
        title = titles[column]
        is_sibling = stem(title) == family and (title[-1:].isdigit() or not is_numbered)
        may_be_index = is_real_table and not kept and is_whole[column] and has_decimals.any()
        if is_real_table:
            is_foreign = is_numbered and (is_other_data(title) or may_be_index)
        else:
            is_foreign = is_other_data(title) or (is_python and is_bare[column] and not is_sibling)
        if has_imaginary[column] or (is_sibling and title[-1:].isdigit() and not is_index(title)):
            kept.append(column)
        elif is_index(title) or (not title and not kept):
            left_out += [column] if has_decimals[column] else []
        elif is_foreign:
            left_out.append(column)
        else:
            kept.append(column)
            is_odd = not is_sibling and (family_size > 1 or not is_real_table)
            if is_odd or may_be_index or is_other_data(title) or (is_python and is_bare[column]):
                doubtful.append(column)
    return (kept, left_out, doubtful) if kept else (columns, [], [])


def _has_imaginary(table: Table) -> np.ndarray:
    """Tells this for each column. A lone i or j may be a name, so it does not count."""
    return np.any((table.kinds > kind.UNIT) & (table.values.imag != 0), axis=0)


def _refuse_missing_last_column(table: Table, last: int) -> None:
    titles = table.titles[-1][last : last + 2] if table.titles else []
    if len(titles) == 2 and all(titles) and stem(titles[0]) == stem(titles[1]):
        raise ContentError(f"the column {titles[1]!r} has no numbers; fill it in or remove it")


def _counts_up(values: np.ndarray) -> bool:
    return bool(values.size and values[0] in (0, 1) and (np.diff(values.real) == 1).all())


def _named(columns: list[int], titles: list[str]) -> str:
    names = [repr(titles[c]) if titles and titles[c] else str(c + 1) for c in columns[:_MAX_LISTED]]
    more = f" and {len(columns) - _MAX_LISTED} more" if len(columns) > _MAX_LISTED else ""
    return f"{'column' if len(columns) == 1 else 'each of the columns'} {', '.join(names)}{more}"


def _columns(columns: list[int]) -> str:
    runs = np.split(np.array(columns) + 1, np.flatnonzero(np.diff(columns) != 1) + 1)
    return spelled(
        "columns", ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)
    )
