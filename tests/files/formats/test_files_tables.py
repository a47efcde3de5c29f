"""Labels, other data and parts in the columns of a table."""

import io

import numpy as np
import pandas as pd
import pytest
from files_support import load_and_warnings, load_as_advised, load_quietly, random_channels, refusal
from numpy.testing import assert_allclose, assert_array_equal

H = random_channels(4, 3)
H[1, 1], H[2, 0], H[0, 2] = 0, 2j, 1.5
INDICES = {
    "range": None,
    "filtered": [3, 7, 8, 12],
    "shuffled": [2, 0, 3, 1],
    "repeated": [0, 1, 0, 1],
    "floats": [0.5, 1.5, 2.5, 3.5],
    "letters": list("hijk"),
    "dates": pd.date_range("2024-01-01", periods=4, freq="h"),
    "named": pd.Index([9, 4, 6, 5], name="antenna"),
    "oddly named": pd.Index([9, 4, 6, 5], name="port"),
    "two levels": pd.MultiIndex.from_product([[0, 1], [5, 6]]),
    "two named levels": pd.MultiIndex.from_product([[0, 1], [5, 6]], names=["panel", "element"]),
}
HEADERS = {
    "range": None,
    "user numbers": [9, 2, 5],
    "floats": [3.5, 3.6, 3.7],
    "words": ["u1", "u2", "u3"],
    "names": ["ann", "bob", "cyd"],
    "two levels": pd.MultiIndex.from_tuples([(0, 0), (0, 1), (1, 0)]),
    "two named levels": pd.MultiIndex.from_product([["a"], [4, 5, 6]], names=["cell", "user"]),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.csv"


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("header", HEADERS)
def test_any_index_and_header_of_pandas(path, index, header):
    pd.DataFrame(H, INDICES[index], HEADERS[header]).to_csv(path)
    assert_array_equal(load_and_warnings(path)[0], [H])


@pytest.mark.parametrize("values", [H, H.real], ids=["complex", "real"])
@pytest.mark.parametrize("header", ["range", "words"])
@pytest.mark.parametrize("times", [1, 2, 3])
def test_saved_again_and_again(path, values, header, times):
    text = pd.DataFrame(values, INDICES["filtered"], HEADERS[header]).to_csv()
    for _ in range(times - 1):
        text = pd.read_csv(io.StringIO(text), dtype=str).to_csv()
    path.write_text(text)
    assert_array_equal(load_quietly(path, parts=None if values is H else "real"), [values])


@pytest.mark.parametrize("labels", [{"index": False}, {"header": False}])
def test_bare_whole_numbers_beside_pythons_complex_ones_are_labels(path, labels):
    pd.DataFrame(H, INDICES["filtered"], HEADERS["user numbers"]).to_csv(path, **labels)
    assert_array_equal(load_quietly(path), [H])
    assert load_quietly(path, header=0, columns="1-").size > H.size


@pytest.mark.parametrize("is_upcast", [False, True])
@pytest.mark.parametrize("header", ["range", "words", "names"])
def test_positions_beside_the_channel(path, header, is_upcast):
    table = pd.DataFrame(H, columns=HEADERS[header])
    table.insert(0, "x", [1.5, 2.5, 0.0, 4.0])
    table.insert(1, "pos_y", [1, 2, 2, 7])
    table["SNR (dB)"] = 20.5
    (table.astype(complex) if is_upcast else table).to_csv(path, index=False)
    channels, said = load_and_warnings(path)
    assert_array_equal(channels, [H])
    assert all(f"{title!r} is left out" in said for title in ("x", "pos_y", "SNR (dB)"))
    assert_array_equal(load_quietly(path, columns="3-5"), [H])


MIXED = [[1.5, 2 + 1j], [0.5, 3 - 1j]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u1,u2\n1.5,2+1i\n0.5,3-1i\n", MIXED),
        ("1.5,2+1i\n1i,3\n", [[1.5, 2 + 1j], [1j, 3]]),
        ("1+0i,2+1i,0+0i\n1+0i,3-1i,0+0i\n", [[1, 2 + 1j, 0], [1, 3 - 1j, 0]]),
        ("user 0\tuser 1\n4\t8\n7\t2\n", [[4, 8], [7, 2]]),
        ("power0\n1.5\n", [[1.5]]),
    ],
)
def test_real_rows_and_columns_that_are_entries(path, text, expected):
    path.write_text(text)
    parts = None if np.iscomplexobj(expected) else "real"
    assert_array_equal(load_quietly(path, parts=parts), [expected])


@pytest.mark.parametrize(
    ("text", "choose", "expected"),
    [
        ("1,1\n2+1i,3-1i\n", {"header": 0}, [[1, 1], [2 + 1j, 3 - 1j]]),
        ("20+0i,25+0i\n2+1i,3-1i\n", {"header": 1}, [[2 + 1j, 3 - 1j]]),
        ("2+1i,3-1i\n20+0i,25+0i\n", {"header": 0}, [[2 + 1j, 3 - 1j], [20, 25]]),
        ("1.5,2+1i\n0.5,3-1i\n", {"columns": "1-2"}, MIXED),
        ("ref,b\n1.5,2+1i\n0.5,3-1i\n", {"columns": "1-2"}, MIXED),
        ("0,1,2\n3,4,5\n", {"header": 0}, [[0, 1, 2], [3, 4, 5]]),
        ("0,1,2\n0.5,1.0,2.5\n", {"header": 1}, [[0.5, 1, 2.5]]),
        ("7,0.5,1.5\n4,2.5,3.5\n", {"columns": "2-3"}, [[0.5, 1.5], [2.5, 3.5]]),
        (",u1,u2\nSNR,20.5,9.5\na,0.5,1.5\n", {"header": 2}, [[0.5, 1.5]]),
        ("ann,bob,cqi\n0.5,1.5,7.5\n", {"columns": "1-3"}, [[0.5, 1.5, 7.5]]),
    ],
)
def test_real_rows_and_columns_that_could_be_other_data(path, text, choose, expected):
    path.write_text(text)
    parts = None if np.iscomplexobj(expected) else "real"
    assert_array_equal(load_as_advised(path, choose=choose, parts=parts), [expected])


def test_positions_beside_real_channels(path):
    path.write_text("x,y,u1,u2\n1,2,0.5,1.5\n3,4,2.5,3.5\n")
    channels, said = load_and_warnings(path, parts="real")
    assert_array_equal(channels, [[[0.5, 1.5], [2.5, 3.5]]])
    assert "'x' is left out" in said and "'y' is left out" in said


@pytest.mark.parametrize("title", ["q", "Es/N0", "pilot", None])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("header", ["words", "names"])
def test_an_unknown_real_column_never_becomes_a_user(path, title, dtype, header):
    table = pd.DataFrame(H, columns=HEADERS[header])
    table[title] = np.array([20, 21, 9.5, 3], dtype)
    table.to_csv(path, index=False, header=title is not None)
    assert_array_equal(load_as_advised(path, choose={"columns": "1-3"}), [H])


@pytest.mark.parametrize("titles", [["u1", "u2", "pilot"], ["h1", "h2", "g1"], ["a", "b", "noise"]])
def test_a_complex_column_of_another_kind_never_becomes_a_user(path, titles):
    pd.DataFrame(H, columns=titles).to_csv(path, index=False)
    assert_array_equal(load_as_advised(path, choose={"columns": "1-2"}), [H[:, :2]])
    names = [f"{title}_{part}" for title in titles for part in ("re", "im")]
    pd.DataFrame(H.view(float), columns=names).to_csv(path, index=False)
    assert_array_equal(load_as_advised(path, choose={"columns": "1-4"}), [H[:, :2]])
    assert_array_equal(load_as_advised(path, choose={"columns": "1-6"}), [H])


WIDE = random_channels(2, 11)
AS_TEXT = sorted(range(11), key=str)


@pytest.mark.parametrize("title", ["ant{}", "{}", "rx1_tx{}", "User {}"])
@pytest.mark.parametrize("start", [0, 1])
def test_numbered_titles_give_the_order_of_columns(path, title, start):
    table = pd.DataFrame(WIDE, columns=[title.format(start + k) for k in range(11)])
    table.iloc[:, AS_TEXT].to_csv(path)
    channels, said = load_and_warnings(path)
    assert_array_equal(channels, [WIDE])
    assert "columns are put in the order of their labels" in said
    assert_array_equal(load_quietly(path, columns="2-"), [WIDE[:, AS_TEXT]])


def test_numbered_titles_give_the_order_of_pairs(path):
    names = [f"{part}{user}" for user in (1, 2, 3) for part in "IQ"]
    pd.DataFrame(H.view(float), columns=names).iloc[:, ::-1].to_csv(path)
    assert_array_equal(load_and_warnings(path)[0], [H])


@pytest.mark.parametrize(
    "index", [pd.Index([f"ant{k}" for k in range(4)]), pd.Index([1, 2, 3, 4], name="antenna")]
)
def test_numbered_names_give_the_order_of_rows(path, index):
    pd.DataFrame(H, index).iloc[[2, 0, 3, 1]].to_csv(path)
    channels, said = load_and_warnings(path)
    assert_array_equal(channels, [H])
    assert "rows are put in the order of their labels" in said


@pytest.mark.parametrize(
    "labels", [{"columns": ["ant7", "ant3", "ant5"]}, {"index": ["ue9", "ue2", "ue5", "ue4"]}]
)
def test_labels_out_of_order_and_with_gaps_need_columns(path, labels):
    pd.DataFrame(H, **labels).to_csv(path)
    assert_array_equal(load_as_advised(path, choose={"columns": "2-4"}), [H])


PARTS = {
    ("I{}", "Q{}"): (H.real, H.imag),
    ("I", "Q"): (H.real, H.imag),
    ("Q{}", "I{}"): (H.imag, H.real),
    ("h{}_re", "h{}_im"): (H.real, H.imag),
    ("Re(h{})", "Im(h{})"): (H.real, H.imag),
    ("Hr{}", "Hi{}"): (H.real, H.imag),
    ("user {} real", "user {} imaginary"): (H.real, H.imag),
    ("mag{}_lin", "phase{}_rad"): (abs(H), np.angle(H)),
    ("S{} (dB)", "S{} (deg)"): (20 * np.log10(abs(H) + 1e-300), np.angle(H, deg=True)),
}


@pytest.mark.parametrize("titles", PARTS, ids=str)
@pytest.mark.parametrize("order", [[0, 3, 1, 4, 2, 5], range(6)], ids=["alternating", "blocks"])
@pytest.mark.parametrize("index", [False, True])
def test_titled_parts(path, titles, order, index):
    names = [title.format(user) for title in titles for user in (1, 2, 3)]
    pd.DataFrame(np.hstack(PARTS[titles]), columns=names).iloc[:, order].to_csv(path, index=index)
    assert_allclose(load_quietly(path), [H], atol=1e-12)


def test_parts_titled_in_a_comment_or_not_at_all(path):
    np.savetxt(path, H.view(float), header="I1 Q1 I2 Q2 I3 Q3")
    for layout in ("paper", "L,K*ri:hermitian"):
        assert_array_equal(load_quietly(path, layout), [H])
    np.savetxt(path, H.view(float))
    assert "layout='...,L,K*ri:hermitian'" in refusal(path)
    assert_array_equal(load_quietly(path, "...,L,K*ri:hermitian"), [H])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("I1,Q1\n,2\n3,4\n", {}, "line 2, entry 1: the cell is empty"),
        ("about 0.5,1.5\n2.5,3.5\n", {}, "line 1, entry 1"),
        ("u1,u2,snr\n1+2i,3+4i,20\n5+6i,25\n7+8i,1+1i,9\n", {}, "line 3 has 2 of 3 columns"),
        ("id,I1,Q1\n3,0.5,1.5,20.5\n7,2.5,3.5,9.5\n", {}, "could be other data"),
        ("ann,bob,cyd\n1+2i,,3+4i\n5+6i,,7+8i\n", {}, "line 2, entry 2: the cell is empty"),
        ("1+2i,3+4i,lost\n", {}, "line 1, entry 3"),
        ("I1,Q1,I2\n1,2,3\n", {}, "no title names the other"),
        ("l,k,re,im\n0,0,1,2\n0,1,3,4\n1,0,5,6\n1,1,7,8\n", {}, "pivot"),
        ("1+2i,3+4i\n", {"columns": "2-3"}, "it has 2 columns"),
        ("1+2i,3+4i\n", {"header": 1}, "below its 1 rows"),
    ],
)
def test_unclear_tables_are_refused(path, text, options, cause):
    path.write_text(text)
    assert cause in refusal(path, **options)


def test_text_arguments_are_refused_for_other_formats(tmp_path):
    np.save(tmp_path / "h.npy", H)
    assert "not text" in refusal(tmp_path / "h.npy", header=1)


@pytest.mark.parametrize("options", [{"index_label": False}, {"sep": " "}, {"header": False}])
def test_index_with_no_corner_above_it(path, options):
    pd.DataFrame(H, INDICES["repeated"]).to_csv(path, **options)
    assert_array_equal(load_and_warnings(path)[0], [H])


def test_parts_in_the_upper_level_of_a_header(path):
    titles = pd.MultiIndex.from_product([["re", "im"], ["u1", "u2", "u3"]])
    pd.DataFrame(np.hstack([H.real, H.imag]), columns=titles).to_csv(path)
    assert_array_equal(load_quietly(path), [H])


def test_positions_that_numpy_made_complex(path):
    table = np.hstack([np.full((4, 2), 1.5), H])
    np.savetxt(path, table, header="x y h1 h2 h3")
    assert_array_equal(load_and_warnings(path)[0], [H])
    np.savetxt(path, table)
    assert_array_equal(load_as_advised(path, choose={"columns": "3-5"}), [H])
