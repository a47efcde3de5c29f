"""Reads one array from text or CSV, as programs and spreadsheets save or display it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import labels
from keras_dufp.files.formats.text.display import is_display, read_display
from keras_dufp.files.formats.text.entries import take_entries
from keras_dufp.files.formats.text.labels import Role
from keras_dufp.files.formats.text.order import order_of, row_labels
from keras_dufp.files.formats.text.table import Table
from keras_dufp.files.formats.text.titles import titled_pairs
from keras_dufp.files.limits import MAX_TEXT_BYTES, check_size
from keras_dufp.files.options import Options
from keras_dufp.files.parts import NO_PARTS, Parts, join_parts
from keras_dufp.files.stored import StoredArray, in_memory


def read_text(path: Path, options: Options) -> StoredArray:
    """Reads the one array in a text file."""
    text = _decoded(path, options.max_bytes)
    if is_display(text, options):
        return in_memory("", read_display(text, options))
    table = Table(text, options)
    labels.refuse_summary(table)
    titles, given = labels.column_titles(table), _given_columns(table, options)
    pairs, parts = _pairs_of_columns(table, titles, given or list(range(table.width)), options)
    roles = [] if given else labels.column_roles(table, titles, pairs)
    columns = given or [c for c, role in enumerate(roles) if role in (Role.ENTRIES, Role.DOUBTFUL)]
    values = take_entries(table, columns, options)
    if not (given or options.is_companion):
        labels.check_columns(table, titles, roles, pairs)
    if options.header is None and not options.is_companion:
        labels.check_rows(table, columns)
    if pairs:
        values = _joined(table, titles, columns, pairs)
    if given:
        return in_memory("", values, parts)

    left_out = (titles[c] for c, role in enumerate(roles) if role is Role.OTHER_DATA)
    remarks = [f"column {title!r} is left out as other data" for title in left_out]
    names = {"rows": row_labels(table, columns), "columns": [titles[c] for c in pairs or columns]}
    for axis, what in enumerate(names):
        if order := order_of(names[what], columns, options):
            values = values.take(order, axis)
            remarks.append(f"the {what} are put in the order of their labels")
    return replace(in_memory("", values, parts), remark="; ".join(remarks))


def _joined(
    table: Table, titles: list[str], columns: list[int], pairs: dict[int, int]
) -> np.ndarray:
    if lone := set(columns) - {*pairs, *pairs.values()}:
        raise ContentError(
            f"the column {titles[min(lone)]!r} holds one part of a complex number, and no title "
            "names the other; title both alike, as in re1,im1, or correct columns (--columns)"
        )
    return join_parts(*(table.values.real[:, list(each)] for each in (pairs, pairs.values())))


def _given_columns(table: Table, options: Options) -> list[int]:
    width, ranges = table.width, options.column_ranges()
    if any(max(start + 1, stop or 0) > width for start, stop in ranges):
        raise ContentError(f"it has {width} columns; correct columns (--columns)")
    return [column for start, stop in ranges for column in range(start, stop or width)]


def _pairs_of_columns(
    table: Table, titles: list[str], columns: list[int], options: Options
) -> tuple[dict[int, int], Parts | None]:
    """Returns, for each column that is titled as the first part of an entry, that of the second."""
    found = [] if options.parts == NO_PARTS else titled_pairs([titles[c] for c in columns])
    if not found or table.values.imag[:, columns].any():
        return {}, None
    if len({parts for _, _, parts in found}) > 1:
        raise ContentError("the titles of its columns give different units; use the same in all")
    return {columns[first]: columns[second] for first, second, _ in found}, found[0][2]


def _decoded(path: Path, max_bytes: int) -> str:
    num_bytes = path.stat().st_size
    if num_bytes > MAX_TEXT_BYTES:
        raise ContentError(
            f"it has {num_bytes:,} bytes, and text is read up to {MAX_TEXT_BYTES:,}; "
            "save the channels as .npy or .mat, with that suffix"
        )
    check_size("the text", num_bytes, max_bytes)
    # Numbers are the same in all code pages, so a byte that is replaced only garbles a title.
    text = path.read_text(json.detect_encoding(path.read_bytes()), "replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ContentError(
            "it is not a .npy, .npz, .mat, HDF5 or text file; save a spreadsheet as CSV, and give "
            "NumPy's files their suffix"
        )
    if re.search(r"^# name: .*\n# type: ", text, re.MULTILINE):
        raise ContentError("it is in Octave's text format; save it again with save -v7")
    return text.replace("\N{MINUS SIGN}", "-")
