import h5py
import numpy as np
import pytest
from files_support import (
    allocating_under,
    as_matlab,
    load_as_advised,
    load_quietly,
    random_channels,
    refusal,
)
from numpy.testing import assert_array_equal

from keras_dufp.files import load_channels, read_channel_file, read_covariance, save_beamformers

H = random_channels(5, 4, 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.h5"


@pytest.mark.parametrize("key", [None, "run1/csi", "/run1/csi", "RUN1.csi", "csi", "run1"])
def test_dataset_in_a_group(path, key):
    with h5py.File(path, "w") as file:
        file["run1/csi"] = H.astype(">c16")
        file["run1/note"] = "indoor"
        file["run1/unset"] = h5py.Empty("f4")
        file["snr"] = np.arange(5)
    found = read_channel_file(path, "paper", key)
    assert found.key == "run1/csi"
    assert_array_equal(found.channels, H)


@pytest.mark.parametrize("names", ["r,i", "real,imag", "Re,Im", "I,Q"])
@pytest.mark.parametrize(("stored", "loaded"), [(">f2", "c8"), ("i2", "c16")])
def test_compound_parts(path, names, stored, loaded):
    channels = np.round(10 * H)
    parts = [channels.real.astype(stored), channels.imag.astype(stored)]
    with h5py.File(path, "w") as file:
        file["H"] = np.rec.fromarrays(parts, names=names)
    result = load_channels(path, "paper")
    assert result.dtype == np.dtype(loaded)
    assert_array_equal(result, channels)


def test_parts_in_a_group(path):
    with h5py.File(path, "w") as file:
        file["H/real"], file["H/imag"] = H.real, H.imag
    assert_array_equal(load_channels(path, "paper", "H"), H)


def test_links_and_cycles_add_no_candidates(path):
    with h5py.File(path, "w") as file:
        file["a/H"] = H
        file["a/loop"] = file["a"]
        file["again"] = file["a/H"]
        file["latest"] = h5py.SoftLink("/a/H")
    assert_array_equal(load_channels(path, "paper"), H)
    assert_array_equal(load_channels(path, "paper", "again"), H)
    assert "link to '/a/H'" in refusal(path, key="latest")


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_other_files_are_not_followed(path, tmp_path, kind):
    other, raw = str(tmp_path / "other.h5"), str(tmp_path / "other.bin")
    with h5py.File(other, "w") as file:
        file["H"] = H
    H.tofile(raw)
    with h5py.File(path, "w") as file:
        if kind == "link":
            file["H"] = h5py.ExternalLink(other, "H")
        elif kind == "storage":
            file.create_dataset("H", H.shape, H.dtype, external=[(raw, 0, H.nbytes)])
        else:
            virtual = h5py.VirtualLayout(H.shape, H.dtype)
            virtual[:] = h5py.VirtualSource(other, "H", H.shape)
            file.create_virtual_dataset("H", virtual)
    for key in (None, "H"):
        assert "another file" in refusal(path, key=key)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (10**10, 8, 8), "compression": "gzip"}, "over the limit"),
        ({"shape": (1, 8, 8), "maxshape": (None, 8, 8), "chunks": (3 * 10**6, 8, 8)}, "the limit"),
        ({"shape": (5, 8, 8)}, "never filled"),
    ],
)
def test_declared_but_absent_data_is_refused(path, options, cause):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", dtype="c16", **options)
    with allocating_under(10**6):
        assert cause in refusal(path)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("layout", "order"), [("...,L,K:plain", -1), ("K,L,...:plain", 1)])
def test_plain_hdf5_does_not_show_matlabs_order(path, layout, order, is_complex):
    stored = as_matlab(H).transpose(range(3)[::order])
    with h5py.File(path, "w") as file:
        file.update({"H": stored} if is_complex else {"Hr": stored.real, "Hi": stored.imag})
    assert_array_equal(load_as_advised(path, "matlab", choose={"layout": layout}), H)
    with pytest.raises(ValueError, match="h5write"):
        read_covariance(path, "matlab")


def test_our_own_results_need_no_word_on_their_order(path):
    with pytest.warns(UserWarning, match="h5read shows its axes in reverse"):
        save_beamformers(path, H, "matlab")
    assert_array_equal(load_quietly(path, "matlab"), H.conj().swapaxes(1, 2))
    with h5py.File(path, "a") as file:
        file.update(outage_rates=np.ones((3, 5)), shortfall=np.zeros(5), members=np.ones((3, 5)))
    assert_array_equal(load_quietly(path, "matlab"), H.conj().swapaxes(1, 2))
    with h5py.File(path, "w") as file:
        file.update(H=as_matlab(H), error_covariance=np.ones((4, 4, 3, 5), complex))
    assert_array_equal(load_quietly(path, "matlab"), H)


def test_unreadable_neighbours_are_passed_over(path):
    with h5py.File(path, "w") as file:
        file["H"] = H
        file[b"Kan\xe4le"] = np.arange(3)
        narrow = h5py.h5t.STD_I32LE.copy()
        narrow.set_size(3)
        h5py.h5d.create(file.id, b"adc", narrow, h5py.h5s.create_simple((5, 4)))
    assert_array_equal(load_channels(path, "paper"), H)
    assert "24-bit" in refusal(path, key="adc")
    assert "does not fit" in refusal(path, key="Kanäle")


def test_missing_filter_is_named(path):
    with h5py.File(path, "w") as file:
        options = {"chunks": H.shape, "compression": 40_000, "allow_unknown_filter": True}
        dataset = file.create_dataset("H", H.shape, H.dtype, **options)
        dataset.id.write_direct_chunk((0, 0, 0), H.tobytes())
    assert "HDF5 filter 40000" in refusal(path)


def test_file_that_is_being_written_is_named(path, tmp_path):
    with h5py.File(path, "w", libver="latest") as file:
        file["H"] = H
        file.flush()
        # The copy bears the mark of a writer, and this process does not have it open.
        (tmp_path / "open.h5").write_bytes(path.read_bytes())
    assert "another program is writing" in refusal(tmp_path / "open.h5")
