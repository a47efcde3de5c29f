import os

import h5py
import numpy as np
import pytest
import scipy.io
from files_support import allocating_under, cell, random_channels, refusal, save_mat73

from keras_dufp.files import load_channels

H = random_channels(5, 4, 3)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["H"] = H


WRITERS = {
    "h.npy": lambda path: np.save(path, H),
    "h.npz": lambda path: np.savez_compressed(path, H=H),
    "v4.mat": lambda path: scipy.io.savemat(path, {"H": H[0]}, format="4"),
    "v6.mat": lambda path: scipy.io.savemat(path, {"s": {"C": cell(list(H)), "note": "text"}}),
    "v7.mat": lambda path: scipy.io.savemat(path, {"H": H}, do_compression=True),
    "v73.mat": lambda path: save_mat73(path, {"H": H}),
    "h.h5": save_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files_are_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = path.read_bytes()
    for length in [*range(30, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        assert "truncated" in refusal(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["h.npy", "h.npz", "v4.mat", "v6.mat", "v7.mat"])
def test_changed_bytes_give_finite_channels_or_a_one_line_error(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(100):
        changed = bytearray(content)
        changed[rng.integers(min(len(content), 400))] = rng.integers(256)
        path.write_bytes(changed)
        try:
            assert np.isfinite(load_channels(path, "paper")).all()
        except ValueError as error:
            assert str(error).startswith(str(path))
            assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("h.npy", b"", "empty"),
        ("h.npy", b"1,2\n3,4\n", "not that of a .npy"),
        ("h.H5", b"<html>Not found</html>", "not that of a .h5"),
        ("h.mat", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not a .npy"),
        ("h.mat", bytes(500), "not a .npy"),
        ("h.mat", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("h.csv.gz", b"\x1f\x8b\x08", "unpack"),
    ],
)
def test_foreign_files_are_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert cause in refusal(tmp_path / name)


@pytest.mark.filterwarnings("ignore")
def test_limit_counts_the_unpacked_and_widened_array(tmp_path):
    path = tmp_path / "h.npz"
    np.savez_compressed(path, H=np.zeros((4000, 8, 8, 2), "i1"))
    with allocating_under(400_000):
        assert "4,096,000 bytes" in refusal(path, max_bytes=4_095_999, parts="real-imag")
    assert load_channels(path, "paper", max_bytes=4_096_000, parts="real-imag").nbytes == 4_096_000


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"two\\nlines.npy: cannot be read"):
        load_channels(tmp_path / "two\nlines.npy", "paper")
    assert "directory" in refusal(tmp_path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe_is_refused_without_blocking(tmp_path):
    os.mkfifo(tmp_path / "h.npy")
    assert "pipe" in refusal(tmp_path / "h.npy")


@pytest.mark.parametrize("options", [{"key": 0}, {"max_bytes": 0}, {"max_bytes": None}])
def test_invalid_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*received"):
        load_channels("unread.npy", "paper", **options)
