"""`beamform` after `compile_ahead(native=True)`."""

import functools
from concurrent.futures import ThreadPoolExecutor

import c_support
import numpy as np
import pytest
import tensorflow as tf
from c_support import assert_same_beams
from export_support import stack_of
from numpy.testing import assert_allclose, assert_array_equal

import keras_dufp as dufp
import reference
from keras_dufp.batching import Batched, cache
from keras_dufp.export.c import native, operations
from keras_dufp.export.trials import trials
from keras_dufp.models import solving
from keras_dufp_cli.main import main

pytestmark = c_support.needs_compiler

H = reference.channels(700, 6, 4).astype("complex64")
rng = np.random.default_rng(0)


class NotNative(Exception):
    pass


def start_afresh(patch):
    """As in a new process, in which TensorFlow's programs are out of reach."""

    def refuse(*_):
        raise NotNative

    patch.setattr(solving, "_shipped", functools.cache(solving._shipped.__wrapped__))
    patch.setattr(Batched, "__call__", refuse)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    """A folder with the code of "fast" for 6 x 4, and the model that it is to equal."""
    folders = cache._Folders(*map(tmp_path_factory.mktemp, ("kept", "private")))
    with pytest.MonkeyPatch.context() as patch:
        start_afresh(patch)
        patch.setattr(cache, "_folders", folders)
        dufp.compile_ahead(6, 4, effort="fast", native=True)
    return folders, dufp.AdaptiveBeamformer.pretrained("fast")


@pytest.fixture
def fast(kept, monkeypatch):
    """Kept code needs neither tracing nor a compiler."""
    start_afresh(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_folders", kept[0])
        patch.setattr(native, "source_of", None)
        patch.setenv("PATH", "")
        dufp.compile_ahead(6, 4, effort="fast", native=True)
    return functools.partial(dufp.beamform, effort="fast")


@pytest.mark.parametrize(
    ("channel", "link"),
    [
        (H[0], {"power": 3.0, "weights": [1, 2, 0, 1]}),
        (H[:40, :, :3].astype(complex), {"error_variance": rng.uniform(0, 0.2, (40, 3))}),
        (H[::-1].reshape(2, 350, 6, 4), {"power": [[1], [50]], "noise": [[[1, 2, 3, 4]]]}),
    ],
    ids=["one", "padded, complex128", "strided, broadcast"],
)
def test_it_gives_the_beams_of_keras(channel, link, fast, kept):
    V = fast(channel, **link)
    arrays = {name: np.array(x, "float32") for name, x in link.items()}
    expected = kept[1]({"channel": channel.astype("complex64"), **arrays}).numpy()
    assert (V.shape, V.dtype) == (channel.shape, channel.dtype)
    assert_same_beams(*(x.reshape(-1, *x.shape[-2:]) for x in (V, expected)))


def test_threads_and_slices_change_nothing(fast, monkeypatch):
    monkeypatch.setattr(native, "cores", lambda: 1)
    alone = fast(H)
    monkeypatch.setattr(native, "cores", lambda: 5)
    monkeypatch.setattr(native, "_MOST_SECONDS_ON_ONE_THREAD", 1e-9)
    monkeypatch.setattr(native, "_MOST_SECONDS_PER_CALL", 1e-9)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(fast, [H] * 12)), [alone] * 12)


def test_tensors_and_other_kinds_of_problem_stay_with_tensorflow(fast):
    for channel, link in [(tf.constant(H), {}), (H[:, :5], {}), (H, {"gamma": 0.01})]:
        with pytest.raises(NotNative):
            fast(channel, **link)


def test_bad_input_is_still_refused(fast):
    with pytest.raises(ValueError, match="`H` must be finite"):
        fast(np.where(np.arange(4) == 2, np.nan, H))


@pytest.mark.slow
def test_a_model_of_the_users_is_followed_to_its_new_weights(monkeypatch):
    model = dufp.UIDUFP(1, 1, power=2.0)
    start_afresh(monkeypatch)
    dufp.compile_ahead(6, 4, model=model, native=True)
    for size in (0.01, 0.3):
        model.set_weights([np.array(size)])
        assert_same_beams(dufp.beamform(H[:5], 2.0, model=model), model(H[:5]).numpy())


def test_what_c_cannot_carry_or_compute_is_an_error():
    with pytest.raises(ValueError, match=r"the layer 'step' \(Apply\) to C"):
        dufp.compile_ahead(4, 3, model=stack_of(lambda H: H @ tf.linalg.inv(H[:, :3])), native=True)
    dufp.compile_ahead(4, 3, model=(model := stack_of(tf.exp)), native=True)
    assert_allclose(dufp.beamform(H[:2, :4, :3], model=model), np.exp(H[:2, :4, :3]), rtol=1e-5)
    with pytest.raises(FloatingPointError, match="of 2 channels are not finite"):
        dufp.beamform(H[:2, :4, :3] + 100, model=model)


def test_wrong_code_is_refused_as_in_an_export_and_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", cache._Folders(tmp_path, tmp_path))
    monkeypatch.setitem(operations._ENTRYWISE, "Neg", lambda f, x: x)
    with pytest.raises(ValueError, match="to C: its values of `V` differ by 200"):
        dufp.compile_ahead(4, 3, model=stack_of(tf.negative), native=True)
    assert not list(tmp_path.iterdir())


def test_code_that_cannot_be_checked_is_refused():
    with pytest.raises(ValueError, match=r"cannot be checked against Keras.*not finite"):
        dufp.compile_ahead(4, 3, model=stack_of(never_finite), native=True)


def never_finite(H):
    return tf.where(H == 0, H, tf.complex(tf.sqrt(-abs(H)), 0.0))


@pytest.mark.slow
def test_a_real_cell_is_checked_in_its_own_units(monkeypatch):
    gains, verify, seen = np.array([1e-10, 1e-12]), native.verify, []
    link = {"noise": 1e-13, "site_power": [[20, 40], [10, 10]], "serving": np.eye(2, dtype=bool)}
    link["error_covariance"] = 0.02 * gains[:, None, None] * np.diag([1, 2, 3, 4])
    start_afresh(monkeypatch)
    monkeypatch.setattr(native, "verify", lambda *x: (seen.append(x[0]), verify(*x)))
    dufp.compile_ahead(4, 2, 2, effort="fast", native=True, **link)
    channels = next(trials(seen[0], rng))["channel"][:-1]
    levels = np.mean(abs(channels) ** 2, (0, 1)) / gains
    assert ((levels > 0.1) & (levels < 100)).all()


def test_with_no_compiler_the_error_says_so(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(RuntimeError, match=r"no C compiler.*Install GCC or Clang"):
        dufp.compile_ahead(4, 3, model=stack_of(tf.exp), native=True)


def test_the_command_writes_both_files_and_spares_its_input(tmp_path, capsys):
    dufp.UIDUFP(1, 1).save(tmp_path / "m.keras")
    flags = ["export", "--model", str(tmp_path / "m.keras"), "--antennas", "2", "--users", "2"]
    assert main([*flags, "--out", str(tmp_path / "beams.c")]) == 0
    assert "beams.h" in capsys.readouterr().out
    assert "int beams(size_t n" in (tmp_path / "beams.h").read_text()
    (tmp_path / "m.h").symlink_to(tmp_path / "m.keras")
    assert main([*flags, "--out", str(tmp_path / "m.c"), "--overwrite"]) != 0
    assert "is the input" in capsys.readouterr().err
