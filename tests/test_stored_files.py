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
    """Each folder with each name that has such a file, and beams in `outputs.npz`."""
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(f"*{suffix}"))]
    names = [(path.parent, path.name.removesuffix(suffix)) for path in paths]
    names = [x for x in names if x[1] in np.load(x[0] / "outputs.npz")]
    cases = [pytest.param(*x, id=f"{x[0].name}-{x[1]}") for x in names]
    return pytest.mark.parametrize(("folder", "name"), cases)


# These hold a solver with nothing trained, which may give other beams if they are as good.
UNTRAINED = {("format_2", "fair"), ("format_3", "scheduler"), ("format_4", "solver")}
# Simple answers now compete with this one's layers.
GUARDED = ("format_2", "adaptive")


def assert_same_beams(folder, name, model, H, expected):
    if (folder.name, name) == GUARDED:
        scores = (dufp.robust_wsr(H, V, **model.start.link()) for V in (model(H), expected))
        assert np.mean(next(scores)) >= np.mean(next(scores))
        # Most channels keep their beams, which shows that the weights have arrived.
        assert np.isclose(model(H), expected, atol=1e-4).all((1, 2)).mean() > 0.8
        return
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
        then = outputs[f"{name}_loss"]
        assert np.isclose(loss, then, rtol=1e-4) or ((folder.name, name) == GUARDED and loss < then)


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


FOURTH = FOLDERS[3]
SCORES = np.load(FOURTH / "scores.npz")
LINK = {"error_variance": 0.03, "min_rate": [2.0, 1.0, 0.5]}
EFFICIENCY = {"objective": "energy_efficiency", "circuit_power": 1.0, "min_rate": 0.5}
# What each was scored on. The last three were stored with a default that their configs lack.
SCORED = {
    "floors": LINK,
    "stock": LINK | EFFICIENCY,
    "unsaid_error": {"power": 100.0, "error_variance": 0.05},
    "uncapped": {"error_variance": 0.0, "bands_per_precoder": 2, "max_rate": np.inf},
    "unsaid_total": {"power": 10.0, "antenna_power": 3.0, "error_variance": 0.05},
}


def assert_same_score(name, model, link, atol=0):
    count = sum(key.startswith(f"{name}_weight_") for key in SCORES)
    weights = [SCORES[f"{name}_weight_{index}"] for index in range(count)]
    assert_allclose(model.get_weights(), weights, rtol=0, atol=atol)
    H = SCORES[f"{name}_input"]
    found = dufp.assess(H, model.predict(H, verbose=0), **link)
    assert_allclose(found.objective.mean(), SCORES[f"{name}_objective"].mean(), rtol=1e-3)
    assert found.shortfall.mean() <= SCORES[f"{name}_shortfall"].mean() + 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error:`V` does not keep")
@pytest.mark.parametrize("name", SCORED)
def test_a_model_keeps_every_weight_and_its_score(name, tmp_path):
    model = keras.saving.load_model(FOURTH / f"{name}.keras")
    # Today's format must hold what was migrated.
    model.save(tmp_path / "again.keras")
    model = keras.saving.load_model(tmp_path / "again.keras")
    if (weights := FOURTH / f"{name}.weights.h5").exists():
        model.set_weights([0 * x for x in model.get_weights()])
        model.load_weights(weights)
    assert_same_score(name, model, SCORED[name])


def test_weights_for_a_carrier_without_a_cap_load_into_the_program_that_made_them():
    model = dufp.UIDUFP(
        2, 2, preconditioned=True, power=1e5, error_variance=0.0, bands_per_precoder=2
    )
    model.load_weights(FOURTH / "uncapped.weights.h5")
    assert_allclose(model(SCORES["uncapped_input"]), SCORES["uncapped"], atol=0.05)


@pytest.mark.slow
def test_a_checkpoint_from_the_middle_of_a_run_ends_as_that_run_did(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("cells.npy", "halfway.npz"):
        shutil.copy(FOURTH / name, name)
    model = "--method uidufp --layers 2 --pgd-steps 2 --min-rate 1 --draws 40 --batches 8"
    files = "--checkpoint halfway.npz --out halfway.keras"
    assert main(f"train cells.npy --layout paper {model} {files}".split()) == 0
    assert "Resuming after batch 5" in capsys.readouterr().out
    trained = keras.saving.load_model("halfway.keras")
    assert_same_score("halfway", trained, trained.start.link(), atol=2e-3)


DEFAULTS = FOURTH / "defaults"
ONE_STEP = "--method uidufp --layers 1 --pgd-steps 1"
# Today the same flags would begin another run.
RUNS = {
    "carrier": f"{ONE_STEP} --bands-per-precoder 2",
    "infinite": f"{ONE_STEP} --bands-per-precoder 2 --max-rate inf",
    "antennas": f"{ONE_STEP} --antenna-power 3 --paper-steps",
    "sites": f"{ONE_STEP} --site-power 3,4",
    "further": "--model src.keras --bands-per-precoder 2",
    "further2": "--model src2.keras",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_keeps_the_defaults_of_its_time(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(DEFAULTS, tmp_path / "run"))
    files = f"--draws 20 --batches 2 --checkpoint {name}.npz --out new.keras"
    assert main(f"train h.npy --layout paper {RUNS[name]} {files}".split()) == 0
    assert "Resuming after batch 2" in capsys.readouterr().out
    ours, theirs = (keras.saving.load_model(f"{x}.keras") for x in ("new", name))
    np.testing.assert_equal(ours.get_weights(), theirs.get_weights())
    np.testing.assert_equal(ours.start.link(), theirs.start.link())


@pytest.mark.parametrize("name", ["m_functional", "m_infinite"])
def test_a_functional_model_on_a_carrier_keeps_the_entries_of_its_state(name):
    carriers = np.load(DEFAULTS / "h.npy").reshape(4, 2, 4, 4)
    V = keras.saving.load_model(DEFAULTS / f"{name}.keras")(carriers)
    assert_allclose(V, np.load(DEFAULTS / f"{name}.npy"), atol=0.02)
