import numpy as np
import pytest
from files_support import allocating_under, load_as_advised, load_quietly, refusal
from numpy.testing import assert_allclose, assert_array_equal

from keras_dufp.files import load_channels

H = np.array([[[0.5 + 1.25j, -1.5 - 2j, 0.001 + 3j], [2.5 - 1j, 1.75 + 0.5j, -3.25 - 0.75j]]])
CLEAN = "0.5+1.25i,-1.5-2i,1e-3+3i\n2.5-1i,1.75+0.5i,-3.25-0.75i\n"
TOP, BOTTOM = CLEAN.split()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
PYTHON = "(0.5+1.25j),(-1.5-2j),(0.001+3j)\n(2.5-1j),(1.75+0.5j),(-3.25-0.75j)\n"

SPELLINGS = {
    "clean": CLEAN,
    "j": CLEAN.replace("i", "j"),
    "capitals": CLEAN.upper(),
    "no final newline": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "classic mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "commas and tabs": CLEAN.replace(",", ",\t"),
    "names with spaces": f"rx 1 tx 1 left,{TOP}\nrx 1 tx 2 left,{BOTTOM}\n",
    "titles with spaces": "user 1 user 2 user 3\n" + CLEAN.replace(",", " "),
    "named in a comment": "# name: run 7\n" + CLEAN,
    "title above row names": f"My data\nleft,{TOP}\nright,{BOTTOM}\n",
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": "".join(f'"{row}"\n' for row in EUROPEAN.split()).replace(";", '","'),
    "separator hint": "sep=;\n" + EUROPEAN,
    "title": "Channels; site 7, 3.5 GHz\n\nuser 1,user 2,user 3\n" + CLEAN,
    "title with a number": "Measurement 2024\n" + CLEAN.replace(",", " "),
    "title in cells": "Carrier,3.5,\n" + CLEAN,
    "date": "2024-05-01,,\n" + CLEAN,
    "comments": f"# note\n{TOP}\n% note\n{BOTTOM}\n",
    "empty rows": f"\n,,\n{TOP}\n\n , ,\n{BOTTOM}\n,,\n",
    "empty columns": f",{TOP},,\n,{BOTTOM},,\n",
    "row names": f",a,b,c\nant 1,{TOP}\nant 2,{BOTTOM}\n",
    "pandas index": f",0,1,2\n0,{TOP}\n1,{BOTTOM}\n",
    "pandas header": "0,1,2\n" + PYTHON,
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "matlab display": " 0.5 + 1.25i  -1.5 - 2i  0.001 + 3i\n 2.5 - 1i  1.75 + 0.5i  -3.25 - 0.75i",
    "remarks": f"a,b,c,Remarks\n{TOP},checked\n{BOTTOM}\n",
    "remark of two lines": f'a,b,c,Remarks\n{TOP},"a ""new""\n1,2,3"\n{BOTTOM},ok\n',
    "inches": f'a,b,c,Remarks\n{TOP},at 5"\n{BOTTOM},at 7"\n',
    "code fence": f"```csv\n{CLEAN}```\n",
    "plus minus": CLEAN.replace("2.5-1i", "2.5+-1i"),
    "bare unit": CLEAN.replace("2.5-1i", "2.5-i"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "H.CSV"


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_read_like_clean_text(path, name):
    path.write_bytes(SPELLINGS[name].encode())
    assert_array_equal(load_quietly(path), H)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(path, encoding):
    path.write_bytes(("Kanäle\n" + EUROPEAN).encode(encoding))
    assert_array_equal(load_quietly(path), H)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,5+1,5i\n2,5-1,25i\n", [[0.5 + 1.5j], [2.5 - 1.25j]]),
        ("3,i\n-2i,1+i\n", [[3, 1j], [-2j, 1 + 1j]]),
        ("1+2i\n", [[1 + 2j]]),
    ],
)
def test_short_forms(path, text, expected):
    path.write_text(text)
    assert_array_equal(load_channels(path, "paper"), [expected])


def test_real_text_needs_parts(path):
    path.write_text("1,2\n3,4\n")
    assert_array_equal(load_as_advised(path, choose={"parts": "real"}), [[[1, 2], [3, 4]]])


def test_a_comma_within_or_between_entries(path):
    path.write_text("3,5+2i\n1,5-3i\n")
    assert_array_equal(load_as_advised(path, choose={"decimal": ","}), [[[3.5 + 2j], [1.5 - 3j]]])
    assert_array_equal(load_quietly(path, decimal=".", columns="1-"), [[[3, 5 + 2j], [1, 5 - 3j]]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{TOP}\n1+2i,3+4i\n", "line 2 has 2 of 3 columns"),
        (CLEAN.replace("-1.5-2i", ""), "line 1, entry 2: the cell is empty"),
        (CLEAN.replace("0.5+1.25i", "#VALUE!"), "line 1, entry 1: '#VALUE!'"),
        (CLEAN.replace("-1.5-2i", "NaN+NaNi"), "NaN at index (0, 1)"),
        ("1+2x\n3+4i\n", "line 1, entry 1"),
        ("N/A,N/A,1.5\n1.5,2.5,3.5\n", "line 1, entry 1"),
        ("(1.5),2\n3,4\n", "'(1.5)' is not a number"),
        (CLEAN[:-7], "truncated"),
        ("1,234;2.5\n3;4\n", "decimals or thousands"),
        ('"1,234",2\n3,4\n', "decimals or thousands"),
        ("1 -2i\n3 +4i\n", "one number or two"),
        ("3,5+2i\n1,5-3i\n", "one number or two"),
        ("1,2,3\n" + CLEAN, "labels or entries"),
        (f"1,{TOP}\n2,{BOTTOM}\n", "labels or entries"),
        ("h1,h1_im\n1.5,2\n3,4\n", "column 'h1_im' could be other data"),
        ("user 1,user 2\n1+2i,\n3+4i,\n", "'user 2' has no numbers"),
        ("u1,u2,u3\n1+2i,1-2i\n3+4i,3-4i\n", "'u3' has no numbers"),
        ("a,b\n1+2i,#REF!\n3+4i,#REF!\n", "line 2, entry 2"),
        ('a,b,note\n1+2i,3+4i,"two\nlines"\n1+2i,?,ok\n', "line 4, entry 2"),
        ("only words\n", "no matrix"),
        ("\n\n", "no matrix"),
        ("# name: H\n# type: matrix\n 1 2\n", "-v7"),
    ],
)
def test_unclear_text_is_refused(path, text, cause):
    path.write_text(text)
    assert cause in refusal(path)


@pytest.mark.parametrize("delimiter", [",", ", ", ";", " ", "\t"])
@pytest.mark.parametrize("point", ".,")
def test_rows_of_thousands_of_users(path, delimiter, point):
    wide = np.tile(H[0], 6000)
    quote = '"' * (point in delimiter)
    cells = [[f"{quote}{z}{quote}".replace(".", point) for z in row] for row in wide]
    path.write_text("\n".join(map(delimiter.join, cells)))
    assert_array_equal(load_quietly(path), [wide])


def test_size_limits(path):
    path.write_text(CLEAN * 100)
    assert "--max-bytes" in refusal(path, max_bytes=1000)
    with path.open("r+b") as file:
        file.truncate(2**25)
    assert "text is read up to" in refusal(path)


def test_memory_is_a_few_times_the_arrays(path):
    path.write_text("1+2i,3.5\n" + "2.5,1-1i\n" * 50_000)
    with allocating_under(4 * 100_000 * 16):
        assert load_quietly(path).shape == (1, 50_001, 2)
    assert "the table needs" in refusal(path, max_bytes=500_000)


def test_one_long_row_among_short_ones_allocates_little(path):
    path.write_text("1.5," * 3000 + "\n" + "1.5,2\n" * 3000)
    with allocating_under(2 * 10**6):
        assert "line 2 has 2 of" in refusal(path)


DISPLAYS = {
    "scale": "H =\n\n  1.0e+02 *\n\n 0.01 + 0.02i  0.03 - 0.04i  0.05\n -0.06i 0.07 + 0i 0.08\n",
    "blocks": ">> H\n\nH =\n\n  2x3 complex double\n\n  1.0e-03 *\n\n  Columns 1 through 2\n\n"
    " 1000 + 2000i  3000 - 4000i\n 0 - 6000i  7000 + 0i\n\n  Column 3\n\n 5000\n 8000\n\n>> ",
    "name alone": "H =\n\n 1 + 2i  3 - 4i  5 + 0i\n -0 - 6i  7 + 0i  8 + 0i\n",
    "no scale": "Column 1:\n 1 + 2i\n -0 - 6i\nColumns 2 and 3:\n 3 - 4i  5 + 0i\n 7 + 0i  8 + 0i",
}


@pytest.mark.parametrize("name", DISPLAYS)
def test_display(path, name):
    path.write_text(DISPLAYS[name])
    assert_allclose(load_quietly(path), [[[1 + 2j, 3 - 4j, 5], [-6j, 7, 8]]])


def test_each_displayed_page_has_its_own_scale(path):
    path.write_text("H(:,:,1) =\n 1.0e+03 *\n 1 + 2i  3 + 0i\nH(:,:,2) =\n 4 - 1i  0 + 5i\n")
    assert_allclose(load_quietly(path, "matlab"), [[[1e3 - 2e3j], [3e3]], [[4 + 1j], [-5j]]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Column 2\n 1 + 2i\n", "does not fit its heading"),
        ("Columns 1 through 3\n 1 + 2i  3 + 4i\n", "does not fit its heading"),
        ("Column 1\n 1 + 2i\n 2 + 1i\nColumn 2\n 1 + 2i\n", "does not fit its heading"),
        ("Column 1\n 1 + 2i\nColumn 2\n", "columns that are missing"),
        ("A =\n 1.0e-03 *\n 1 + 2i\nB =\n 3 + 4i\n", "second array"),
        ("H(:,:,1) =\n 1 + 2i\nH(:,:,3) =\n 3 + 4i\n", "pages are missing"),
        ("H(:,:,1) =\n 1 + 2i\nH(:,:,2) =\n", "pages are missing"),
        ("1.0e-03 *\n 1 + 2i  3 + 4x\n", "line 2, entry 2"),
    ],
)
def test_incomplete_display_is_refused(path, text, cause):
    path.write_text(text)
    assert cause in refusal(path)


@pytest.mark.parametrize(
    "heading",
    ["H = 1.0e-06 *", "Common scale factor is 1e-06", "10-6 \u00d7", "10\u207b\u2076 \u00d7"],
)
def test_other_spellings_of_the_scale(path, heading):
    path.write_text(f"{heading}\n 1 + 2i  3 - 4i\n", "utf-8")
    assert_allclose(load_quietly(path), [[[1e-6 + 2e-6j, 3e-6 - 4e-6j]]])
