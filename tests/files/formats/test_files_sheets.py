"""Sheets with labels around their entries: damage is refused with its place, and drops nothing."""

import itertools

import numpy as np
import pytest
from files_support import load_and_warnings, load_as_advised, load_quietly, refusal
from numpy.testing import assert_array_equal

VALUES = np.array(
    [
        [1812.5, -407.25, -96.5, 1204.75],
        [-1520.25, 611.5, 745.75, -12.5],
        [1064.5, -2210.75, 918.25, 1049.5],
    ]
)
H = VALUES.view(complex)
TITLES = ["ant1_I", "ant1_Q", "ant2_I", "ant2_Q"]
# The titles and the cells of the columns before and after the entries.
LABELS = {
    "none": ([], []),
    "names": ([("user", "Lab")], []),
    "notes": ([], [("note", "clear")]),
    "all": ([("user", "Lab"), ("date", "2026-03-04")], [("note", "clear")]),
    "mostly": ([("user", "Lab"), ("room", "A"), ("by", "me")], [("note", "ok"), ("rig", "B")]),
}


def sheet(labels, spell=str):
    """Its rows, and the first column of entries."""
    before, after = ([[x[i] for x in side] for i in (0, 1)] for side in LABELS[labels])
    rows = [[*before[1], *map(spell, row.tolist()), *after[1]] for row in VALUES]
    return [[*before[0], *TITLES, *after[0]], *rows], len(before[0])


@pytest.fixture
def write(tmp_path):
    def write(rows, delimiter=";"):
        path = tmp_path / "h.csv"
        path.write_text("".join(delimiter.join(row) + "\n" for row in rows), "utf-8")
        return path

    return write


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("delimiter", [";", ",", "\t"])
def test_an_empty_entry_is_refused_and_an_empty_label_is_harmless(write, labels, delimiter):
    whole, first = sheet(labels)
    for row, column in itertools.product((1, 2, 3), range(len(whole[0]))):
        rows, _ = sheet(labels)
        rows[row][column] = ""
        path = write(rows, delimiter)
        if first <= column < first + 4:
            assert f"line {row + 1}, entry {column + 1}: the cell is empty" in refusal(path)
        else:
            assert_array_equal(load_and_warnings(path)[0], [H])


@pytest.mark.parametrize("labels", ["names", "all", "mostly"])
@pytest.mark.parametrize(
    "cells", [["", "", "", "1.5"], ["", "", "", ""], ["", "lost", "1.5", "2"], ["", "-", "-", "-"]]
)
def test_a_first_row_with_few_entries_is_no_title(write, labels, cells):
    rows, first = sheet(labels)
    rows[1][first : first + 4] = cells
    assert f"line 2, entry {first + 1}: the cell is empty" in refusal(write(rows))


@pytest.mark.parametrize("has_titles", [False, True])
@pytest.mark.parametrize("delimiter", [";", " "])
def test_a_short_first_row_is_no_title(write, has_titles, delimiter):
    rows, _ = sheet("names")
    del rows[1][-1]
    assert "has 4 of 5 columns" in refusal(write(rows[not has_titles :], delimiter))


def test_numbers_above_the_titles_are_no_entries(write):
    rows, _ = sheet("names")
    assert_array_equal(load_and_warnings(write([["Carrier", "3.5", "", "", ""], *rows]))[0], [H])


@pytest.mark.parametrize("labels", ["none", "all"])
@pytest.mark.parametrize(
    ("delimiter", "between", "point"),
    [
        *itertools.product(";\t|", [" ", "\u00a0", "\u202f", "'", "."], ","),
        *itertools.product(";\t,", [" ", "\u2009", "\u2019"], "."),
        *itertools.product(";\t", ",", "."),
        (" ", "\u00a0", ","),
        (" ", "\u202f", "."),
    ],
)
def test_separators_between_thousands_are_refused(write, labels, delimiter, between, point):
    rows, first = sheet(labels, lambda x: f"{x:,}".translate({44: between, 46: point}))
    said = refusal(write(rows, delimiter))
    assert f"line 2, entry {first + 1}" in said and "thousands" in said


def test_a_column_of_thousands_is_no_column_of_remarks(write):
    rows = [["a", "b"], ["1 200+3i", "1+2i"], ["2 400-1i", "3+4i"]]
    assert "line 2, entry 1" in refusal(write(rows))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("100 200;\n300 400;", [[100, 200], [300, 400]]),
        ("1,5 200,5\n2,5 300,5", [[1.5, 200.5], [2.5, 300.5]]),
        ("7,200.5\n3,400.5", [[7, 200.5], [3, 400.5]]),
        ("7 200.5\n3 400.5", [[7, 200.5], [3, 400.5]]),
    ],
)
def test_entries_of_three_digits_are_no_thousands(write, text, expected):
    assert_array_equal(load_quietly(write([[text]]), parts="real", columns="1-"), [expected])


def test_a_row_of_units_is_no_user(write):
    rows, _ = sheet("all")
    rows.insert(1, ["", "", "-", "-", "-", "-", ""])
    assert_array_equal(load_and_warnings(write(rows))[0], [H])


@pytest.mark.parametrize("labels", ["names", "all"])
def test_a_row_of_totals_is_no_user(write, labels):
    rows, _ = sheet(labels)
    rows[-1][0] = "Total"
    assert "line 4, entry 1: 'Total'" in refusal(write(rows))


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(("other", "is_open"), [("-407", True), ("-407.5", False), ("4070", False)])
def test_a_mark_that_could_separate_thousands_needs_decimal(write, mark, other, is_open):
    path = write([["I1", "Q1"], [f"1{mark}812", other.replace(".", mark)], ["96", "12"]])
    channels = load_as_advised(path, choose={"decimal": mark}) if is_open else load_quietly(path)
    assert_array_equal(channels, [[[1.812 + 1j * float(other)], [96 + 12j]]])
    assert "not the only mark" in refusal(path, decimal=".,".replace(mark, ""))


@pytest.mark.parametrize("cell", ["lost", "-", "V"])
def test_a_row_of_words_that_could_be_a_lost_user_needs_header(write, cell):
    rows, _ = sheet("none")
    rows.insert(1, [cell] * 4)
    assert_array_equal(load_as_advised(write(rows), choose={"header": 2}), [H])
    assert "line 1, entry 1" in refusal(write(rows[1:]))


@pytest.mark.parametrize("labels", LABELS)
def test_titles_that_come_again_drop_no_rows(write, labels):
    rows, _ = sheet(labels)
    assert "line 5" in refusal(write(rows + rows))
