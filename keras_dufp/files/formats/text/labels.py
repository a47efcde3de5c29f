"""Tells a table's entries from the labels and the other data around them."""

from collections import Counter
from enum import Enum
from operator import add

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.table import Table
from keras_dufp.files.formats.text.titles import (
    INDEX,
    SUMMARY,
    counts_up,
    is_other_data,
    stem,
    titled_pairs,
)
from keras_dufp.files.options import spelled, spelled_columns

Role = Enum("Role", "ENTRIES LABELS OTHER_DATA DOUBTFUL")


def column_titles(table: Table) -> list[str]:
    """Returns a title for each column. Without a row of titles, all are empty."""
    rows, comment, width = table.titles, table.comment(), table.width
    # Any comment may have as many words as there are columns.
    numbered = [each for each in map(stem, comment) if "0" in each and each != "0"]
    if len(set(numbered)) < len(numbered) or titled_pairs(comment):
        rows = [*rows, comment]
    first, others = table.kinds[:, 0].max(), table.kinds[:, 1:].max(axis=0)
    if first == kind.WORD or (first == kind.INTEGER and (others > first).all()):
        # R leaves out the title of its row names.
        rows = [[""] * (len(row) == width - 1 and not _is_no_entry(row[0])) + row for row in rows]
    if table.delimiter == " ":
        # A title such as "user 1" has become two cells.
        rows = [
            list(map(add, row[::2], row[1::2])) if len(row) == 2 * width else row for row in rows
        ]
    with_imaginary = np.flatnonzero(table.values.imag.any(axis=0))
    rows = [
        row
        for row in rows
        if width <= min(len(row), 2 * sum(map(bool, row)))
        and all(kind.EMPTY < kind.parse(row[column])[0] <= kind.UNIT for column in with_imaginary)
    ]
    best = max(reversed(rows), key=lambda row: len(set(row) - {""}), default=[""] * width)
    if len(set(best) - {""}) < sum(map(bool, best)):
        best = [" ".join(levels).strip() for levels in zip(*rows, strict=False)]
    if any(best[width:]) and stem(best[width]) == stem(best[width - 1]) != "":
        raise ContentError(f"the column {best[width]!r} has no numbers; fill it in or remove it")
    return best + [""] * (table.kinds.shape[1] - len(best))


def column_roles(table: Table, titles: list[str], pairs: dict[int, int]) -> list[Role]:
    """Says what each column holds. `pairs` has the column of each first part and of its second."""
    kinds, is_numeric = table.kinds, table.kinds.max(axis=0) >= kind.BROKEN
    is_complex, is_plain = _complex_and_plain(kinds, table.values)
    sure, seconds = set(pairs or np.flatnonzero(is_complex).tolist()), set(pairs.values())
    likely = [
        titles[c]
        for c in sorted(sure) or np.flatnonzero(is_numeric)
        if not INDEX.fullmatch(titles[c])
    ]
    stems = Counter(stem(title) for title in likely if "0" in stem(title))
    family = max(stems, key=stems.__getitem__, default=None)
    is_titled, is_python = any(titles), (kinds == kind.PYTHON).any()
    last = max(sure or np.flatnonzero(is_numeric))

    def role(column: int, title: str, is_leading: bool) -> Role:
        is_whole = (kinds[:, column] == kind.INTEGER).all()
        if stem(title) == family or column in seconds:
            return Role.ENTRIES
        if column in sure:
            is_odd = family or (is_other_data(title) and not all(map(is_other_data, likely)))
            return Role.DOUBTFUL if is_odd else Role.ENTRIES
        if not is_numeric[column]:
            is_gap = not is_leading and column < last and not (title and family)
            # One row does not show that a word is a name, and not a lost entry.
            is_lone = len(kinds) == 1 and not is_titled and kinds[0, column] == kind.WORD
            return Role.ENTRIES if is_gap or is_lone else Role.LABELS
        if INDEX.fullmatch(title) or (
            is_titled and not title and (is_leading or (is_whole and is_python))
        ):
            return Role.LABELS
        if (sure or family) and is_other_data(title):
            return Role.OTHER_DATA
        if not (sure or is_titled):
            rest = kinds[:, column:].T, table.values[:, column:].T
            return Role.DOUBTFUL if is_leading and _could_be_labels(*rest) else Role.ENTRIES
        # Python writes no entry of a complex array as a bare number.
        if is_python and is_leading and is_whole and (table.values[:, column] != 1).any():
            return Role.LABELS
        return Role.ENTRIES if is_plain[column] and not family else Role.DOUBTFUL

    roles: list[Role] = []
    is_leading = True
    for column, title in enumerate(titles[: kinds.shape[1]]):
        roles.append(role(column, title, is_leading))
        is_leading &= roles[-1] in (Role.LABELS, Role.OTHER_DATA)
    return [Role.DOUBTFUL if each else Role.LABELS for each in is_numeric] if is_leading else roles


def check_columns(
    table: Table, titles: list[str], roles: list[Role], pairs: dict[int, int]
) -> None:
    """Refuses a list of entries, and a column that could be labels or other data."""
    sure, doubtful = (
        [c for c, its in enumerate(roles) if its is role] for role in (Role.ENTRIES, Role.DOUBTFUL)
    )
    sure = sorted(set(sure) - {pairs.get(column) for column in doubtful})
    whole = np.flatnonzero((table.kinds == kind.INTEGER).all(axis=0))
    counts = (len(np.unique(table.values[:, c])) for c in whole if c not in sure)
    if len(sure) == 1 + bool(pairs) and sum(1 < count < len(table.values) for count in counts) > 1:
        raise ContentError(
            "it seems to have one entry in each row, beside its indices; pivot it into a matrix, "
            f"or say {spelled_columns(sure)} if they are one vector"
        )
    if doubtful:
        name = repr(titles[doubtful[0]]) if titles[doubtful[0]] else doubtful[0] + 1
        every = sorted({*sure, *doubtful, *pairs.values()})
        raise ContentError(
            f"column {name} could be other data, labels or entries; name the entries, as in "
            + " or ".join(spelled_columns(each) for each in (sure, every) if each)
        )


def check_rows(table: Table, columns: list[int]) -> None:
    """Refuses a row that could be labels or other data."""
    kinds, values = table.kinds[:, columns], table.values[:, columns]
    is_complex, is_plain = _complex_and_plain(kinds.T, values.T)
    if is_complex.any():
        is_odd = ~(is_complex | is_plain)
    else:
        is_odd = np.array(
            [cells[0][:1].isalpha() and is_other_data(cells[0]) for _, cells in table.rows()]
        )
        is_odd[0] |= not table.header and _could_be_labels(kinds, values)
    if is_odd.any():
        otherwise = "remove it" if is_odd.argmax() else f"say {spelled('header', table.header + 1)}"
        raise ContentError(
            f"line {table.row(int(is_odd.argmax()))[0]} could be other data, labels or entries; "
            f"say {spelled('header', table.header)} if it holds entries, and otherwise {otherwise}"
        )


def refuse_summary(table: Table) -> None:
    """Refuses a last row of sums or means, which would pass for entries."""
    number, cells = table.row(len(table.kinds) - 1)
    column, label = next((column, cell) for column, cell in enumerate(cells) if cell)
    if len(table.kinds) > 1 and SUMMARY.fullmatch(label):
        raise ContentError(
            f"line {number}, entry {column + 1}: {label!r} seems to sum up the rows above; "
            "remove that row, or rename it if it holds entries"
        )


def _is_no_entry(title: str) -> bool:
    return bool(INDEX.fullmatch(title)) or is_other_data(title)


def _complex_and_plain(kinds: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are complex, and which are real for a plain reason.

    Other data is written as complex too once it has joined a complex array. But a dead antenna is
    all 0+0i, a reference antenna all 1+0i, and a single entry may be real by chance.
    """
    is_written = kinds > kind.UNIT
    is_plain = (values == 0).all(axis=0) | (values == 1).all(axis=0) | (len(values) == 1)
    is_complex = values.imag != 0 if values.imag.any() else is_written
    return np.asarray(is_complex.any(axis=0)), is_plain & is_written.all(axis=0)


def _could_be_labels(kinds: np.ndarray, values: np.ndarray) -> bool:
    """Tells whether the first row of a real table counts up, or is alone in being whole."""
    if len(kinds) < 2 or (kinds[0] != kind.INTEGER).any():
        return False
    is_count = counts_up(values[0].tolist()) and (values.shape[1] > 2 or values[0, 0] == 0)
    return bool(is_count or np.mean(kinds[1:] == kind.DECIMAL) > 0.5)
