"""What released versions stored must open, whole. Never change or remove a fixture."""

import shutil

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import run_exports
from fixtures.write import train_command
from keras_dufp_cli.main import main
from programs import ROOT

FOLDERS = sorted((ROOT / "tests/fixtures").glob("format_*"))


def stored(suffix):
    """Each folder with each name that has such a file, but for that of the checkpoint's run."""
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(f"*{suffix}"))]
    names = [(path.parent, path.name.removesuffix(suffix)) for path in paths]
    cases = [pytest.param(*x, id=f"{x[0].name}-{x[1]}") for x in names if x[1] != "run"]
    return pytest.mark.parametrize(("folder", "name"), cases)


# These hold a solver with nothing trained, which may give other beams if they are as good.
UNTRAINED = {("format_2", "fair"), ("format_3", "scheduler"), ("format_4", "solver")}


def assert_same_beams(folder, name, model, H, expected):
    if (folder.name, name) not in UNTRAINED:
        assert_allclose(model(H), expected, atol=1e-4)
        return
    link = model.start.link()
    now, then = (dufp.assess(H, V, **link).objective for V in (model(H).numpy(), expected))
    if link["objective"] == "proportional_fair":
        now, then = (np.exp(x / (H.shape[-1] // link["user_antennas"])) for x in (now, then))
    assert now.mean() >= 0.995 * then.mean()


def input_of(folder, name):
    return np.load(folder / "outputs.npz").get(f"{name}_input", np.load(folder / "h.npy"))


@pytest.mark.slow
@stored(".keras")
def test_a_model_gives_the_same_beamformers_and_loss(folder, name):
    H, outputs = input_of(folder, name), np.load(folder / "outputs.npz")
    model = keras.saving.load_model(folder / f"{name}.keras")
    assert_same_beams(folder, name, model, H, outputs[name])
    if f"{name}_loss" in outputs:
        assert model.optimizer.iterations.numpy() == 3
        loss = model.evaluate(H, outputs.get(f"{name}_labels"), verbose=0, return_dict=True)["loss"]
        assert_allclose(loss, outputs[f"{name}_loss"], rtol=1e-4)


@stored(".weights.h5")
def test_weights(folder, name):
    H, expected = input_of(folder, name), np.load(folder / "outputs.npz")[name]
    saved = keras.saving.load_model(folder / f"{name}.keras")
    model = type(saved).from_config(saved.get_config())
    if isinstance(model, keras.Sequential):
        model.build(saved.input_shape)
    model.load_weights(folder / f"{name}.weights.h5")
    assert_same_beams(folder, name, model, H, expected)


@pytest.mark.slow
@stored("_export.onnx")
def test_exports(folder, name):
    H, expected = input_of(folder, name), np.load(folder / "outputs.npz")[name]
    config = keras.saving.load_model(folder / f"{name}.keras").get_config()
    feed = {"channel_real": H.real, "channel_imag": H.imag}
    for key in ("power", "noise", "error_variance", "weights") if name == "adaptive" else ():
        feed[key] = np.full(8 if key == "power" else (8, 2), config[key], "float32")
    for suffix in ("", ".onnx", ".tflite"):
        for V in run_exports.run(folder / f"{name}_export{suffix}", feed):
            assert_allclose(V, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_a_checkpoint_resumes(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("h.npy", "run.npz"):
        shutil.copy(folder / name, name)
    assert main(train_command(folder)) == 0
    assert "Resuming after batch 2" in capsys.readouterr().out
    ours, theirs = (keras.saving.load_model(f / "run.keras") for f in (tmp_path, folder))
    assert ours.weights
    np.testing.assert_equal(ours.get_weights(), theirs.get_weights())
