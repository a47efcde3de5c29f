import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from files_support import (
    allocating_under,
    as_matlab,
    cell,
    load_quietly,
    random_channels,
    refusal,
    save_mat73,
    struct_array,
)
from numpy.testing import assert_array_equal

from keras_dufp.files import load_channels, read_channel_file

H = random_channels(6, 4, 3)
STORED = as_matlab(H)
PAGES = [as_matlab(channel) for channel in H]
WHOLE = {"cells": "channels"}


@pytest.mark.parametrize(
    ("variables", "key"),
    [
        ({"G": STORED, "fc": 3.5e9, "gain": 1j, "pilots": H[0, 0], "note": "run 1"}, "G"),
        ({"sim": {"cfg": {"fc": 1.0}, "out": {"H": STORED}}}, "sim.out.H"),
        ({"sim": {"re": STORED.real, "im": STORED.imag}}, "sim"),
        ({"C": cell(PAGES)}, "C"),
        ({"C": cell(["label", STORED, 2.0])}, "C{2}"),
        ({"s": struct_array(H=PAGES, snr=list(range(6)))}, "s.H"),
        ({"s": struct_array(Hr=[p.real for p in PAGES], Hi=[p.imag for p in PAGES])}, "s.H"),
        ({"sim": {"drops": cell([{"H": page} for page in PAGES])}}, "sim.drops.H"),
    ],
)
def test_channels_are_found(mat_file, variables, key):
    path = mat_file(**variables)
    for given in (None, key.lower()):
        found = read_channel_file(path, "matlab", given, **WHOLE)
        assert found.key == key
        assert_array_equal(found.channels, H)


def test_cell_axes_become_batch_axes(mat_file):
    loaded = load_channels(mat_file(C=cell(PAGES, (2, 3))), "matlab", **WHOLE)
    assert_array_equal(loaded, H.reshape(3, 2, 4, 3).swapaxes(0, 1))


def test_one_element_by_key(mat_file):
    path = mat_file(C=cell(PAGES), s=struct_array(H=PAGES))
    assert_array_equal(load_channels(path, "matlab", "C{2}"), H[1:2])
    assert_array_equal(load_channels(path, "matlab", "s(6).H"), H[5:])
    assert_array_equal(load_channels(path, "matlab", "s", **WHOLE), H)
    assert "'C' (6, 3, 4), 's.H' (6, 3, 4)" in refusal(path, "matlab")


def test_cells_of_unequal_size_are_listed(mat_file):
    path = mat_file(C=cell([PAGES[0], PAGES[1][:2]]))
    assert "'C{1}' (3, 4), 'C{2}' (2, 4)" in refusal(path, "matlab")


def test_cell_of_vectors_needs_cells_even_with_a_key(mat_file):
    path = mat_file(C=cell([page[:1] for page in PAGES]))
    assert "users or whole channels" in refusal(path, "matlab")
    assert "users or whole channels" in refusal(path, "matlab", "C")
    assert_array_equal(load_channels(path, "matlab", "C", **WHOLE), H[..., :1])


def test_single_precision_stays_single(mat_file):
    assert load_channels(mat_file(H=STORED.astype("c8")), "matlab").dtype == np.complex64


@pytest.mark.parametrize("wrap", [np.asarray, lambda H: {"H": H}, lambda H: cell([H, H])])
def test_size_limit_holds_before_unpacking(mat_file, wrap):
    path = mat_file(big=wrap(np.zeros((8, 8, 3000), complex)), small=STORED)
    with allocating_under(10**6):
        assert "--max-bytes" in refusal(path, "matlab", "big", max_bytes=10**5, **WHOLE)
        assert_array_equal(load_channels(path, "matlab", "small", max_bytes=10**5), H)


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"fc": 1.0, "H": PAGES[0]}, format="4")
    assert_array_equal(load_channels(tmp_path / "h.mat", "matlab"), H[:1])


def test_big_endian_file(tmp_path):
    def element(data_type, data):
        return struct.pack(">2I", data_type, len(data)) + data + bytes(-len(data) % 8)

    matrix = element(6, struct.pack(">2I", 0x806, 0)) + element(5, struct.pack(">3I", 3, 4, 6))
    matrix += element(1, b"H")
    for part in (STORED.real, STORED.imag):
        matrix += element(9, part.astype(">f8").tobytes("F"))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    (tmp_path / "h.mat").write_bytes(header + element(14, matrix))
    assert_array_equal(load_channels(tmp_path / "h.mat", "matlab"), H)


def test_sparse_matrix_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": scipy.sparse.csc_array(PAGES[0])})
    assert "full()" in refusal(tmp_path / "h.mat", "matlab")


@pytest.mark.parametrize(
    ("original", "patched", "cause"),
    [
        ((5, 8, 1, 6), (5, 8, 10**4, 10**4), "over the limit"),
        ((9, 96), (9, 10**9), "ends early"),
        ((9, 96), (8, 96), "unknown data type"),
    ],
)
def test_false_tags_allocate_nothing(tmp_path, original, patched, cause):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"C": cell(PAGES)})
    tags = (np.array(words, "u4").tobytes() for words in (original, patched))
    path.write_bytes(path.read_bytes().replace(*tags, 1))
    with allocating_under(10**6):
        assert cause in refusal(path, "matlab")


def test_deep_nesting_is_refused(tmp_path):
    nested = STORED
    for _ in range(40):
        nested = {"inner": nested}
    scipy.io.savemat(tmp_path / "h.mat", nested)
    assert "nested" in refusal(tmp_path / "h.mat", "matlab")


def test_nested_structs_cost_no_more_than_their_depth(tmp_path):
    nested = STORED
    for _ in range(31):
        nested = {"a": nested}
    scipy.io.savemat(tmp_path / "h.mat", nested)
    with allocating_under(10**6):
        for key in (None, "a(1)." * 15 + "a." * 15 + "a"):
            assert_array_equal(load_quietly(tmp_path / "h.mat", "matlab", key), H)


def test_index_at_any_level(mat_file):
    path = mat_file(C=cell([{"u": cell(PAGES[:3])}, {"u": cell(PAGES[3:])}]))
    assert_array_equal(load_channels(path, "matlab", "C{2}.u", **WHOLE), H[3:])
    assert_array_equal(load_channels(path, "matlab", "C.u{2}", **WHOLE), H[1::3])
    assert_array_equal(load_channels(path, "matlab", "C{2}.u{1}"), H[3:4])
    assert "'C.u' (2, 3, 3, 4)" in refusal(path, "matlab", "C{3}.u")


def test_logical_field_is_no_channel(mat_file):
    path = mat_file(s={"gains": STORED.real, "active": STORED.real > 0})
    assert_array_equal(load_quietly(path, "matlab", parts="real"), H.real)


def test_double_stored_as_integers_beside_undecodable_text(tmp_path):
    def element(data_type, data):
        return struct.pack("<2I", data_type, len(data)) + data + bytes(-len(data) % 8)

    def matrix(flags, shape, name, content):
        start = element(6, struct.pack("<2I", flags, 0)) + element(5, struct.pack("<2I", *shape))
        return element(14, start + element(1, name) + content)

    parts = element(5, struct.pack("<2i", 2**24 + 1, 2)) + element(1, b"\x03\x04")
    text = matrix(4, (1, 3), b"", element(16, b"\xff\xfe"))
    fields = element(5, struct.pack("<I", 2)) + element(1, b"t\0H\0")
    content = matrix(2, (1, 1), b"s", fields + text + matrix(0x806, (1, 2), b"", parts))
    (tmp_path / "h.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + content)
    expected = np.array([[[2**24 + 1 + 3j, 2 + 4j]]])
    assert_array_equal(load_quietly(tmp_path / "h.mat"), expected, strict=True)


def test_narrow_integers_are_not_widened_over_the_limit(tmp_path):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"s": {"H": np.ones((10, 10, 4000), "i1")}}, do_compression=True)
    with allocating_under(10**6):
        assert "6,400,000 bytes" in refusal(path, "matlab", max_bytes=10**6, parts="real")


def test_wrong_checksum_is_refused(tmp_path):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"H": STORED}, do_compression=True)
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert "damaged" in refusal(path, "matlab")


def test_listing_a_cell_of_cells_never_searches_the_file_for_names(tmp_path, monkeypatch):
    save_mat73(tmp_path / "h.mat", {"C": cell([cell([page]) for page in PAGES])})
    monkeypatch.delattr(h5py.HLObject, "name")
    assert_array_equal(load_channels(tmp_path / "h.mat", "matlab", **WHOLE), H)
