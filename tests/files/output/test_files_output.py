import errno
import itertools
import os
import tempfile

import numpy as np
import pytest
from files_support import random_channels

from keras_dufp.files import atomic_path, check_output, save_beamformers

V = random_channels(5, 4, 3)


def write_saved_model(path, content):
    path.mkdir()
    (path / "saved_model.pb").write_text(content)


def raising(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


def test_bad_paths_are_refused_up_front(tmp_path):
    (tmp_path / "old.npy").touch()
    with pytest.raises(FileNotFoundError, match="create it first"):
        check_output(tmp_path / "missing" / "v.npy")
    with pytest.raises(ValueError, match=r"use one of \.npy"):
        check_output(tmp_path / "v.txt", suffixes=[".npy"])
    with pytest.raises(FileExistsError, match="--overwrite"):
        check_output(tmp_path / "old.npy")
    with pytest.raises(IsADirectoryError):
        check_output(tmp_path, overwrite=True)
    with pytest.raises(NotADirectoryError):
        check_output(tmp_path / "old.npy", overwrite=True, directory=True)
    with pytest.raises(OSError, match="cannot be written"):
        check_output(tmp_path / ("v" * 300))
    check_output(tmp_path / "V.NPY", suffixes=[".npy"], inputs=[tmp_path / "old.npy"])
    assert os.listdir(tmp_path) == ["old.npy"]


def test_unwritable_parent_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", raising(errno.EACCES))
    with pytest.raises(PermissionError, match=r"v\.npy: cannot be written"):
        check_output(tmp_path / "v.npy")


@pytest.mark.parametrize("name", ["h.npy", "soft.npy", "hard.npy", "alias/h.npy"])
def test_input_is_never_replaced(tmp_path, name):
    source = tmp_path / "h.npy"
    source.touch()
    (tmp_path / "soft.npy").symlink_to(source)
    (tmp_path / "hard.npy").hardlink_to(source)
    (tmp_path / "alias").symlink_to(tmp_path)
    with pytest.raises(ValueError, match="is the input"):
        check_output(tmp_path / name, inputs=[source], overwrite=True)


def test_directories_that_overlap_an_input_are_refused(tmp_path):
    model = tmp_path / "model"
    write_saved_model(model, "old")
    with pytest.raises(ValueError, match="contains the input"):
        check_output(model, inputs=[model / "saved_model.pb"], overwrite=True, directory=True)
    with pytest.raises(ValueError, match="is part of the input"):
        check_output(model / "saved_model.pb", inputs=[model], overwrite=True)


def test_file_appears_only_at_the_end_with_normal_permissions(tmp_path):
    target = tmp_path / "m.keras"
    with atomic_path(target) as temporary:
        assert temporary.is_relative_to(tmp_path.resolve()) and temporary.name == "m.keras"
        temporary.write_text("new")
        assert not target.exists()
    assert os.listdir(tmp_path) == ["m.keras"]
    (tmp_path / "plain").touch()
    assert target.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_interruption_keeps_the_old_file(tmp_path):
    target = tmp_path / "rates.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert os.listdir(tmp_path) == ["rates.csv"]


def test_file_that_appears_meanwhile_is_kept(tmp_path):
    target = tmp_path / "rates.csv"
    with pytest.raises(FileExistsError), atomic_path(target) as temporary:
        temporary.write_text("ours")
        target.write_text("theirs")
    assert target.read_text() == "theirs"


def test_a_replaced_file_keeps_its_permissions_and_owner_but_not_its_time(tmp_path):
    (path := tmp_path / "v.npy").touch(0o640)
    os.utime(path, (0, 0))
    if os.geteuid() == 0:
        os.chown(path, 1, 2)
    old = path.stat()
    save_beamformers(path, V, "paper", overwrite=True)
    new = path.stat()
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)
    assert new.st_size and new.st_mtime


def test_a_protected_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "v.npy").touch(0o444)
    monkeypatch.setattr(os, "access", lambda *_: False)  # As for any user but root
    with pytest.raises(PermissionError, match="write-protected"):
        save_beamformers(path, V, "paper", overwrite=True)
    assert not path.stat().st_size


def test_symbolic_link_is_written_through(tmp_path):
    (tmp_path / "run.npy").touch()
    (tmp_path / "latest.npy").symlink_to("run.npy")
    save_beamformers(tmp_path / "latest.npy", V, "paper", overwrite=True)
    assert (tmp_path / "latest.npy").is_symlink()
    assert np.array_equal(np.load(tmp_path / "run.npy"), V)


def test_saved_model_is_replaced_only_when_asked(tmp_path):
    model = tmp_path / "model"
    with atomic_path(model) as temporary:
        write_saved_model(temporary, "old")
    with pytest.raises(FileExistsError), atomic_path(model) as temporary:
        write_saved_model(temporary, "refused")
    with atomic_path(model, overwrite=True) as temporary:
        write_saved_model(temporary, "new")
    assert (model / "saved_model.pb").read_text() == "new"
    assert os.listdir(tmp_path) == ["model"]


def test_other_directories_are_never_replaced(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match="SavedModel"):
        check_output(tmp_path, overwrite=True, directory=True)
    with pytest.raises(IsADirectoryError), atomic_path(tmp_path, overwrite=True) as temporary:
        temporary.touch()
    assert os.listdir(tmp_path) == ["notes.txt"]


@pytest.mark.parametrize("failing", range(4))
def test_failed_swap_restores_the_directory(tmp_path, monkeypatch, failing):
    model, replace, calls = tmp_path / "model", os.replace, itertools.count()
    write_saved_model(model, "old")
    (model / "fingerprint.pb").write_text("old")
    with pytest.raises(OSError, match="space"), atomic_path(model, overwrite=True) as temporary:
        write_saved_model(temporary, "new")
        for name in ("added", "fingerprint.pb"):
            (temporary / name).write_text("new")
        fail = raising(errno.ENOSPC)
        monkeypatch.setattr(
            os, "replace", lambda *x: (fail if next(calls) == failing else replace)(*x)
        )
    assert [x.read_text() for x in model.iterdir()] == ["old", "old"]
    assert os.listdir(tmp_path) == ["model"]


def test_full_disk_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(np, "save", raising(errno.ENOSPC))
    with pytest.raises(OSError, match=r"v\.npy: writing failed"):
        save_beamformers(tmp_path / "v.npy", V, "paper")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "values", "layout", "cause"),
    [
        ("v.csv", V, "paper", "suffix"),
        ("v.npy", V[0, 0], "paper", r"shape \(3,\)"),
        ("v.npy", V[:0], "paper", "non-empty"),
        ("v.npy", [[1, np.nan]], "paper", r"NaN at index \(0, 1\)"),
        ("v.npy", V, "L,K:plain", "do not fit"),
        ("v.mat", np.broadcast_to(1j, (2**21, 8, 8)), "matlab", "2 GiB"),
    ],
)
def test_bad_beamformers_write_nothing(tmp_path, name, values, layout, cause):
    with pytest.raises(ValueError, match=cause):
        save_beamformers(tmp_path / name, values, layout)
    assert os.listdir(tmp_path) == []
