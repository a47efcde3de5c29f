"""An export replaces only an earlier export, and takes no name that is the C library's."""

import shutil

import pytest
import tensorflow as tf
from export_support import stack_of

import keras_dufp as dufp
from keras_dufp.export.c.interface import function_name
from keras_dufp_cli.main import main
from programs import ROOT

RELEASED = ROOT / "tests/fixtures/format_1"


def export(path, function=tf.negative, check=False):
    dufp.export_model(stack_of(function), path, jit_compile=False, overwrite=True, check=check)


def test_the_users_files_in_a_saved_model_stay(tmp_path):
    folder = shutil.copytree(RELEASED / "uidufp_export", tmp_path / "m")
    own = [folder / x for x in ("m.keras", "assets.extra/warmup", "variables/notes", "assets/a")]
    for file in own:
        file.parent.mkdir(exist_ok=True)
        file.write_text("mine")
    (folder / "saved_model.pb").chmod(0o600)
    export(folder)
    assert [file.read_text() for file in own] == ["mine"] * 4
    assert (folder / "saved_model.pb").stat().st_mode & 0o777 == 0o600
    H = tf.ones((1, 4, 3), tf.complex64)
    assert (tf.saved_model.load(folder).serve(H) == -H).numpy().all()
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
def test_a_released_export_is_replaced(suffix, tmp_path, in_process):
    path = shutil.copyfile(old := RELEASED / f"uidufp_export{suffix}", tmp_path / f"m{suffix}")
    for _ in range(2):
        export(path)
    assert path.stat().st_size < old.stat().st_size


def test_both_files_of_an_earlier_c_export_are_replaced(tmp_path):
    (tmp_path / "m.c").touch()
    export(tmp_path / "m.c")
    before = {file: file.read_text() for file in tmp_path.iterdir()}
    export(tmp_path / "m.c", tf.math.real)
    assert [file.read_text() == text for file, text in before.items()] == [False, False]


@pytest.mark.parametrize(
    ("name", "own"), [("m.c", "m.h"), ("m.c", "m.c"), ("m.onnx",) * 2, ("m.tflite",) * 2]
)
def test_a_file_that_is_no_export_is_never_replaced(name, own, tmp_path, capsys):
    (tmp_path / own).write_text("/* By hand */")
    with pytest.raises(FileExistsError, match=f"{own}: it is no earlier export"):
        export(tmp_path / name)
    assert main(["export", "--out", str(tmp_path / name), "--overwrite"]) != 0
    assert "no earlier export" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["/* By hand */"]


@pytest.mark.parametrize("name", ["1", "m.c", "m.onnx"])
def test_folders_are_made_but_not_for_an_export_that_fails(name, tmp_path, in_process):
    path = tmp_path / "models/ours" / name
    with pytest.raises(ValueError, match="Cannot export"):
        export(path, lambda H: tf.ensure_shape(tf.numpy_function(abs, [H], H.dtype), H.shape))
    assert not list(tmp_path.iterdir())
    export(path)
    assert path.exists()


@pytest.mark.parametrize(
    "stem", ["signal", "select", "clock-gettime", "cabsf", "atexit", "assert", "Complex", "stdio"]
)
def test_a_name_of_the_c_library_is_refused(stem):
    with pytest.raises(ValueError, match="taken by the C library"):
        function_name(stem)


@pytest.mark.parametrize("stem", ["radio", "slot", "signals", "precoder", "model"])
def test_other_names_are_free(stem):
    assert function_name(stem) == stem
