"""`save` and `save_weights` replace a file only when the new one is whole."""

import errno
import stat
import tempfile

import keras
import pytest
from numpy.testing import assert_array_equal

import keras_dufp as dufp

FORMS = {
    "zipped": ("save", "m.keras", {}),
    "unzipped": ("save", "m", {"zipped": False}),
    "weights": ("save_weights", "m.weights.h5", {}),
    "shards": ("save_weights", "m.weights.json", {"max_shard_size": 1}),
}


@pytest.fixture(scope="module")
def model():
    model = dufp.UIDUFP(1, 1)
    model(dufp.channels.rayleigh(2, 2, 2, seed=0))
    return model


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_older_files(model, form, error, tmp_path, monkeypatch):
    method, name, options = FORMS[form]
    getattr(model, method)(tmp_path / name, **options)
    before = contents(tmp_path)

    def fail(*_):
        raise error

    monkeypatch.setattr(keras.layers.Layer, "save_own_variables", fail)
    with pytest.raises(type(error)):
        getattr(model, method)(tmp_path / name, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("form", FORMS)
def test_a_save_replaces_the_older_files(model, form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    method, name, options = FORMS[form]
    getattr(model, method)(name, **options)
    names, changed = contents(tmp_path).keys(), [x + 1 for x in model.get_weights()]
    model.set_weights(changed)
    getattr(model, method)(name, **options)
    assert contents(tmp_path).keys() == names
    if method == "save":
        model = keras.saving.load_model(name)
    else:
        model.set_weights([0 * x for x in changed])
        model.load_weights(name)
    for found, expected in zip(model.get_weights(), changed, strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("form", FORMS)
def test_a_save_is_refused_where_nothing_can_be_written_beside(model, form, tmp_path, monkeypatch):
    method, name, options = FORMS[form]
    getattr(model, method)(tmp_path / name, **options)
    before = contents(tmp_path)

    def locked(*_):
        raise PermissionError(errno.EACCES, "locked")

    monkeypatch.setattr(tempfile, "mkdtemp", locked)
    with pytest.raises(PermissionError, match="cannot be written"):
        getattr(model, method)(tmp_path / name, **options)
    assert contents(tmp_path) == before


def test_links_and_permissions_stay(model, tmp_path):
    file, link = tmp_path / "run_7", tmp_path / "m.keras"
    file.touch(0o600)
    link.symlink_to(file)
    model.save(link)
    assert link.is_symlink() and file.stat().st_size
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize("answer", "yn")
def test_it_asks_if_it_may_not_overwrite(model, answer, tmp_path, monkeypatch):
    (path := tmp_path / "m.keras").touch()
    monkeypatch.setattr("builtins.input", lambda _: answer)
    model.save(path, overwrite=False)
    assert bool(path.stat().st_size) == (answer == "y")


def test_a_wrong_suffix_is_refused_by_the_given_name(model, tmp_path):
    with pytest.raises(ValueError) as caught:
        model.save_weights(tmp_path / "m.txt")
    assert str(tmp_path / "m.txt") in str(caught.value)
    assert not contents(tmp_path)
