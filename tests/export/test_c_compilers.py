"""Compilers that do not work, and code that cannot be loaded."""

import os
import shutil
import tempfile
from types import SimpleNamespace

import c_support
import pytest
import tensorflow as tf
from export_support import stack_of

import keras_dufp as dufp
from keras_dufp.batching import cache
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import library

pytestmark = c_support.needs_compiler


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def assert_refused(message, folder):
    with pytest.raises(ValueError, match=f"cannot be checked.*{message}"):
        dufp.export_model(stack_of(tf.negative), folder / "m.c")
    assert not (folder / "m.c").exists()
    with pytest.raises(RuntimeError, match=message):
        dufp.compile_ahead(4, 3, model=stack_of(tf.negative), native=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#!/bin/sh\necho No developer tools >&2\nexit 1", "works.*No developer tools"),
        ("#!/bin/sh\nexit 0", "works.*no library was written"),
        ("no program", "works.*format error"),
        ('#!/bin/sh\nexec cc -ffast-math "$@"', "works.*must see NaN"),
        ('#!/bin/sh\nexec cc -S "$@"', "cannot be loaded.*CC must compile for this machine"),
    ],
    ids=["stub", "silent", "broken", "unsafe", "foreign"],
)
def test_an_unusable_compiler_is_as_none(text, message, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "compiler", text))
    assert_refused(message, tmp_path)


def test_a_cc_that_is_no_command(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", 'cc "')
    assert_refused("CC is no command", tmp_path)


@pytest.mark.skipif(not shutil.which("gcc"), reason="no gcc")
def test_the_next_compiler_stands_in_and_bad_code_is_still_refused(tmp_path, monkeypatch):
    script(tmp_path / "cc", "#!/bin/sh\nexit 1")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert library.load(library.build("int f(void) { return 7; }")).f() == 7
    with pytest.raises(ExportFailure, match="gcc cannot compile it"):
        library.build("no C")


@pytest.mark.skipif(not hasattr(os, "ST_NOEXEC"), reason="only Linux says so")
def test_a_folder_that_forbids_execution_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "build", lambda *_: b"does not load")
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_NOEXEC))
    assert_refused("forbids execution.*Set TMPDIR", tmp_path)


def test_a_temporary_folder_that_others_can_change_is_named(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert_refused("others can write to.*TMPDIR", tmp_path)


def test_kept_code_serves_until_cc_names_another_compiler_that_is_there(tmp_path, monkeypatch):
    def code(cc):
        monkeypatch.setenv("CC", cc)
        compiler = library.named_compiler()
        return cache.machine_code(lambda: ("", None), lambda *_: cc.encode(), "name", compiler)[0]

    monkeypatch.setattr(cache, "_folders", cache._Folders(tmp_path, tmp_path))
    assert [code(cc) for cc in ("cc", "", "no-such-compiler", "cc")] == [b"cc"] * 4
    assert code("cc -DDUFP_LANES=4") == b"cc -DDUFP_LANES=4"
