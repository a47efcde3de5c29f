import os
import pickle
import zipfile

import numpy as np
import pytest
from files_support import allocating_under, random_channels, refusal
from numpy.testing import assert_array_equal

from keras_dufp.files import load_channels, read_channel_file

H = random_channels(5, 4, 3)


@pytest.mark.parametrize(
    ("stored", "loaded"),
    [("f2", "c8"), (">f4", "c8"), (">f8", "c16"), ("g", "c16"), ("i2", "c16"), ("i1", "c16")],
)
def test_precision_of_parts(tmp_path, stored, loaded):
    channels = np.round(10 * H)
    np.savez(tmp_path / "h.npz", re=channels.real.astype(stored), im=channels.imag.astype(stored))
    result = load_channels(tmp_path / "h.npz", "paper")
    assert result.dtype == np.dtype(loaded)
    assert_array_equal(result, channels)


@pytest.mark.parametrize(
    ("real", "imag", "key"),
    [
        ("H_real", "H_imag", "H"),
        ("h_RE", "H_im", "h"),
        ("Hr", "Hi", "H"),
        ("realH", "imagH", "H"),
        ("H_re_test", "H_im_test", "H_test"),
        ("csi_I", "csi_Q", "csi"),
        ("Real", "Imaginary", "Real+Imaginary"),
    ],
)
def test_parts_in_separate_variables(tmp_path, real, imag, key):
    np.savez(tmp_path / "h.npz", **{imag: H.imag, real: H.real, "positions": np.ones((5, 3, 3))})
    for given in (None, key, real):
        found = read_channel_file(tmp_path / "h.npz", "paper", given)
        assert found.key == key
        assert_array_equal(found.channels, H)


def test_parts_in_a_record(tmp_path):
    np.save(tmp_path / "h.npy", np.rec.fromarrays([H.imag, H.real], names="Im,Re"))
    assert_array_equal(load_channels(tmp_path / "h.npy", "paper"), H)


def test_channels_in_a_field_of_records(tmp_path):
    records = np.zeros(5, [("time", "f8"), ("H", "c16", (4, 3))])
    records["H"] = H
    np.save(tmp_path / "h.npy", records)
    assert_array_equal(load_channels(tmp_path / "h.npy", "paper"), H)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"H_real": H.real}, "other part is missing"),
        ({"H_real": H.real, "H_imag": H.imag[:1]}, "different shapes"),
        ({"H": H, "H_true": H[:3]}, "'H' (5, 4, 3), 'H_true' (3, 4, 3)"),
        ({"H": H.real, "codebook": H[0]}, "several"),
        ({"H": H[:0], "codebook": H[0]}, "several"),
        ({"snr": 3.0, "ids": np.arange(3)}, "no array looks like"),
        ({"note": "text"}, "no numeric array"),
    ],
)
def test_unclear_choices_are_refused(tmp_path, variables, cause):
    np.savez(tmp_path / "h.npz", **variables)
    assert cause in refusal(tmp_path / "h.npz")


def test_other_variables_are_passed_over(tmp_path):
    extras = {"snr": 3.0, "pilots": H[0, 0], "xyz": np.ones((5, 3, 3)), "config": {"a": 1}}
    np.savez_compressed(tmp_path / "h.npz", estimate=H, **extras)
    assert read_channel_file(tmp_path / "h.npz", "paper").key == "estimate"


def test_keys_ignore_case_unless_it_tells_them_apart(tmp_path):
    path = tmp_path / "h.npz"
    np.savez(path, H_est=H, Ab=2 * H, aB=3 * H)
    assert_array_equal(load_channels(path, "paper", "h_EST"), H)
    assert_array_equal(load_channels(path, "paper", "aB"), 3 * H)
    assert "fits 'Ab' (5, 4, 3), 'aB'" in refusal(path, key="ab")
    assert "'H_est' (5, 4, 3)" in refusal(path, key="missing")


def test_key_for_an_unnamed_array_is_refused(tmp_path):
    np.save(tmp_path / "h.npy", H)
    assert "leave out key" in refusal(tmp_path / "h.npy", key="H")


def test_numpys_files_need_a_suffix_of_numpys(tmp_path):
    np.save(tmp_path / "h.npy", H)
    assert "their suffix" in refusal((tmp_path / "h.npy").rename(tmp_path / "h.dat"))
    np.savez(tmp_path / "h.npz", H=H)
    assert_array_equal(load_channels((tmp_path / "h.npz").rename(tmp_path / "H.NPY"), "paper"), H)


def test_pickles_are_never_loaded(tmp_path):
    class MakesDirectory:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.save(tmp_path / "a.npy", np.array([MakesDirectory()]))
    np.savez(tmp_path / "b.npz", H=np.array([MakesDirectory()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(MakesDirectory()))
    for name in ("a.npy", "b.npz", "c.npy"):
        assert "never loaded" in refusal(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_appended_arrays_are_not_dropped(tmp_path):
    with open(tmp_path / "h.npy", "wb") as file:
        np.save(file, H[0])
        np.save(file, H[1])
    assert "several arrays" in refusal(tmp_path / "h.npy")


def test_huge_declared_shape_allocates_nothing(tmp_path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 8, 8)}
    with open(tmp_path / "h.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with allocating_under(10**6):
        assert "truncated" in refusal(tmp_path / "h.npy")


def test_spreadsheet_archive_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    assert "as CSV" in refusal(tmp_path / "h.xlsx")


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("others", [["время"], [f"counter_{i}" for i in range(4000)]], ids=len)
def test_records_with_any_header(tmp_path, others):
    records = np.zeros(5, [(name, "u1") for name in others] + [("信道", "c16", (4, 3))])
    records["信道"] = H
    np.save(tmp_path / "h.npy", records)
    assert_array_equal(load_channels(tmp_path / "h.npy", "paper"), H)


def test_pickled_neighbour_does_not_hide_a_real_channel(tmp_path):
    np.savez(tmp_path / "h.npz", H=H[0].real, config={"a": 1})
    assert_array_equal(load_channels(tmp_path / "h.npz", "paper", parts="real"), H[:1].real)
