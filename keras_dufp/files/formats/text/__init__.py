"""Reads one array from text or CSV, as programs and spreadsheets save or display it."""

import re
from pathlib import Path

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text import cells as kind
from keras_dufp.files.formats.text.cells import decode
from keras_dufp.files.formats.text.display import is_display, read_display
from keras_dufp.files.formats.text.entries import note_points, refuse_summary, take_entries
from keras_dufp.files.formats.text.labels import (
    column_titles,
    comment_as_titles,
    entry_columns,
    note_left_out,
    without_header,
)
from keras_dufp.files.formats.text.table import Passage, Table, read_table
from keras_dufp.files.formats.text.titles import is_index, titled_pairs
from keras_dufp.files.limits import MAX_TEXT_BYTES, check_size
from keras_dufp.files.options import Options
from keras_dufp.files.parts import NO_PARTS, Pair, join_parts
from keras_dufp.files.stored import StoredArray, in_memory

_SNIFFED_BYTES = 4096
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_OCTAVE_VARIABLE = re.compile(r"^# name: .*\n# type: ", re.MULTILINE)


def list_text(path: Path, options: Options, notes: list[str]) -> list[StoredArray]:
    """Lists the one array in a text file. Adds guesses to `notes`."""
    text = _read_text(path, options.max_bytes)
    if is_display(text):
        if options.header is not None or options.columns is not None:
            raise ContentError(
                "it is MATLAB's or Octave's display, which has no labels; "
                "leave out header (--header) and columns (--columns)"
            )
        return [in_memory("", read_display(text, options.max_bytes))]

    table = read_table(Passage(text), options.header, options.max_bytes)
    if options.header is None:
        table = without_header(table, notes)
    refuse_summary(table)
    columns = _given_columns(table, options)
    if options.parts != NO_PARTS and (pairs := _pairs_of_columns(table, columns, notes)):
        firsts, seconds, parts = zip(*pairs, strict=True)
        values = join_parts(take_entries(table, list(firsts)), take_entries(table, list(seconds)))
        note_points(table, sorted(firsts + seconds), notes)
        return [in_memory("", values, parts[0])]
    if not columns:
        columns = entry_columns(table, column_titles(table) or comment_as_titles(table), notes)
        if len(columns) == 1:
            _refuse_list_of_entries(table, [c for c in table.filled_columns if c != columns[0]])
    note_points(table, columns, notes)
    return [in_memory("", take_entries(table, columns))]


def _given_columns(table: Table, options: Options) -> list[int]:
    width = table.filled_columns.stop
    ranges = options.column_ranges()
    if any(max(start + 1, stop or 0) > width for start, stop in ranges):
        raise ContentError(f"it has {width} columns; correct columns (--columns)")
    return [column for start, stop in ranges for column in range(start, stop or width)]


def _pairs_of_columns(table: Table, given: list[int], notes: list[str]) -> list[Pair]:
    """Returns the columns of a real table that are titled as the two parts of each entry."""
    columns = given or list(table.filled_columns)
    if (table.kinds[:, columns] > kind.UNIT).any():
        return []
    titles, width = column_titles(table), table.filled_columns.stop
    if not titles:
        # R leaves out the title of its row names.
        above = table.titles[-1] if table.titles else table.comment_titles()
        if not 0 <= width - len(above) <= 1:
            return []
        titles = [""] * (width - len(above)) + above
    found = titled_pairs([titles[column] for column in columns])
    if not found and len(levels := [row for row in table.titles if len(row) >= width]) > 1:
        found = titled_pairs([" ".join(row[column] for row in levels[-2:]) for column in columns])
    pairs = [(columns[first], columns[second], parts) for first, second, parts in found]
    paired = {column for first, second, _ in pairs for column in (first, second)}
    if not pairs:
        return []

    numeric = np.any(table.kinds >= kind.INTEGER, axis=0)
    others = [column for column in columns if column not in paired and numeric[column]]
    if len(pairs) == 1:
        _refuse_list_of_entries(table, others)
    if data := [column for column in others if titles[column] and not is_index(titles[column])]:
        note_left_out(data, sorted(paired), titles, notes)
    return pairs


def _refuse_list_of_entries(table: Table, others: list[int]) -> None:
    is_whole = (table.kinds == kind.INTEGER).all(axis=0)
    indices = [column for column in others if is_whole[column]]
    if sum(1 < len(np.unique(table.values[:, c].real)) < len(table.values) for c in indices) > 1:
        raise ContentError(
            "it seems to have one entry in each row, beside its indices; pivot it into a matrix, "
            "or name the entries with columns (--columns) if they are one vector"
        )


def _read_text(path: Path, max_bytes: int) -> str:
    with path.open("rb") as file:
        start = decode(file.read(_SNIFFED_BYTES))
    if _CONTROL_CHARACTER.search(start):
        raise ContentError(
            "it is not a .npy, .npz, .mat, HDF5 or text file; save it as one of these"
        )
    if start.startswith("# Created by Octave") or _OCTAVE_VARIABLE.search(start):
        raise ContentError("it is in Octave's text format; save it again with save -v7")
    num_bytes = path.stat().st_size
    if num_bytes > MAX_TEXT_BYTES:
        raise ContentError(
            f"it has {num_bytes:,} bytes, and text is read up to {MAX_TEXT_BYTES:,}; "
            "save the channels as .npy or .mat"
        )
    check_size("the text", num_bytes, max_bytes)
    return decode(path.read_bytes())
