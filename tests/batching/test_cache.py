"""Programs that are kept between processes."""

import os
import subprocess
import sys

import pytest

from keras_dufp.batching import cache
from keras_dufp.batching.trust import check_private

SCRIPT = """
import os, sys, keras_dufp as dufp
dufp.keep_compiled(sys.argv[1])
assert "persistent" not in os.environ.get("TF_XLA_FLAGS", "")
H, model = dufp.channels.rayleigh(1, 2, 2, seed=0), dufp.UIDUFP(2, 1)
calls = [
    lambda: dufp.baselines.matched_filter(H),
    lambda: dufp.beamform(H, model=model),
    lambda: dufp.beamform(H, effort="fast"),
]
order = 1
if os.listdir(sys.argv[1]):
    dufp.AdaptiveBeamformer.unfold, order = None, -1
print([call().tolist() for call in calls[::order]][::order])
"""
LATE = "import tensorflow as tf; tf.constant(1.0) + 1"


def run_script(script, folder):
    command = [sys.executable, "-W", "error::UserWarning", "-c", script, folder]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_a_new_process_loads_what_is_sound_and_replaces_what_is_not(tmp_path):
    def run():
        done = run_script(SCRIPT, tmp_path / "kept")
        assert done.returncode == 0, done.stderr
        return done.stdout, {x: x.stat().st_mtime_ns for x in (tmp_path / "kept").iterdir()}

    expected, before = run()
    assert len(before) == 3
    damaged = min(before, key=before.get)
    data = bytearray(damaged.read_bytes())
    data[len(data) // 2] ^= 1
    damaged.write_bytes(data)
    actual, after = run()
    assert actual == expected
    assert damaged.read_bytes() != data
    assert [x for x in after if after[x] != before.get(x)] == [damaged]

    late = run_script(LATE + SCRIPT, tmp_path / "kept")
    assert "Call it before TensorFlow is first used" in late.stderr


def test_a_file_that_is_cut_short_or_renamed_is_not_read(tmp_path):
    path, files = tmp_path / "a", {"graph": b"1", "code.pb": os.urandom(100)}
    cache._write(path, files)
    assert cache._read(path) == files
    data = path.read_bytes()
    assert not cache._read(path.rename(tmp_path / "b"))
    for length in (0, 32, 100, len(data) - 1):
        path.write_bytes(data[:length])
        assert not cache._read(path)


def test_a_folder_that_cannot_be_written_gives_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="could not be kept"):
        cache._write(tmp_path / "file" / "a", {})


@pytest.mark.parametrize(
    ("place", "mode"), [("a/b", 0o777), ("a/b", 0o770), ("a/b", 0o1777), ("a", 0o757)]
)
def test_a_folder_that_others_can_write_or_replace_is_refused(tmp_path, place, mode):
    cache._write(path := tmp_path / "a/b/x", {"graph": b"1"})
    (tmp_path / "link").symlink_to("a/b")
    assert cache._read(path) and cache._read(tmp_path / "link/x")
    (tmp_path / place).chmod(mode)
    for folder in (path.parent, tmp_path / "link"):
        with pytest.raises(PermissionError, match=f"others can write to {tmp_path / place}\\."):
            cache.keep_compiled(folder)
        assert not cache._read(folder / "x")


def test_a_link_that_others_can_replace_is_refused_but_not_a_sticky_folder(tmp_path):
    (shared := tmp_path / "shared").mkdir()
    (shared / "link").symlink_to(tmp_path)
    shared.chmod(0o1777)
    check_private(shared / "link")
    shared.chmod(0o777)
    with pytest.raises(PermissionError, match="others can write"):
        check_private(shared / "link")


def test_a_folder_of_another_user_is_refused(tmp_path, monkeypatch):
    if os.geteuid() == 0:
        os.chown(tmp_path, 1, -1)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(PermissionError, match="belongs to another user"):
        cache.keep_compiled(tmp_path)


def test_a_file_that_others_can_write_is_replaced_whatever_the_umask(tmp_path):
    path, before = tmp_path / "a/b/x", os.umask(0)
    try:
        cache._write(path, {"graph": b"1"})
        path.chmod(0o666)
        assert not cache._read(path)
        cache._write(path, {"graph": b"2"})
    finally:
        os.umask(before)
    assert cache._read(path) == {"graph": b"2"}


def test_other_compiler_flags_or_another_processor_use_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", cache._Folders(tmp_path, tmp_path))
    monkeypatch.setattr(cache, "_set_up", cache._set_up.__wrapped__)
    paths = [cache._path(b"x"), cache._path(b"x")]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    paths.append(cache._path(b"x"))
    monkeypatch.setattr(cache, "_processor", lambda: ["another"])
    assert len({*paths, cache._path(b"x")}) == 3


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_solves_many_chunks(tmp_path):
    script = """
import threading, keras_dufp as dufp
def serve():
    threading.main_thread().join()
    print(dufp.baselines.matched_filter(dufp.channels.rayleigh(2000, 2, 2, seed=0)).shape)
threading.Thread(target=serve).start()
"""
    done = run_script(script, tmp_path)
    assert done.stdout == "(2000, 2, 2)\n", done.stderr
