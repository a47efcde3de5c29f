import csv
import os
import re
import shutil
import subprocess
import zipfile

import keras
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.export.subject import Subject
from keras_dufp_cli.arguments import METHODS, make_parser
from keras_dufp_cli.inputs import read_inputs
from keras_dufp_cli.main import main
from keras_dufp_cli.methods import obstacle
from programs import run_python

H = reference.channels(20, 4, 3)  # As in h.npy
PAPER = "h.npy --layout paper"
CARRIER = f"{PAPER} --bands-per-precoder 2"


def printed(label, out):
    return float(re.search(rf"{label}.*?: ([\d.]+)", out)[1])


def test_solve_in_physical_units_and_sionnas_layout(run):
    h = 1e-6 * H * [1, 0.1, 0.01]
    np.savez("cell.npz", csi=reference.adjoint(h).reshape(4, 5, 3, 4), note="a run")
    link = "--power-dbm 44 --noise-dbm -92 --nmse-db -15 --weights 1,2,3"
    out = run(f"solve cell.npz --layout sionna {link} --out V.npy")
    assert "'csi' in cell.npz: 20 channels, 4 antennas, 3 users, mean SNR 1" in out
    link = {
        "noise": 10**-12.2,
        "error_variance": (abs(h) ** 2).mean(1) / 10**1.5,
        "weights": [1, 2, 3],
    }
    V = np.load("V.npy")
    assert V.shape == (4, 5, 4, 3)
    V = V.reshape(h.shape)
    assert_allclose(V, dufp.beamform(h, 10**1.4, **link), atol=1e-3)
    assert_allclose(printed("Robust WSR", out), dufp.robust_wsr(h, V, **link).mean(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("octave") is None, reason="needs GNU Octave")
def test_octave_finds_the_rate_that_solve_prints(run):
    scipy.io.savemat("h.mat", {"H": H.T})
    out = run("solve h.mat --layout matlab --noise 2 --method wmmse --out V.mat")
    script = """
        load h.mat; load V.mat; total = 0;
        for n = 1:20
          gains = abs(H(:,:,n) * V(:,:,n)) .^ 2;
          total += sum(log2(1 + diag(gains) ./ (sum(gains, 2) - diag(gains) + 2)));
        end
        printf('%.6f', total / 20);"""
    command = ["octave", "--no-window-system", "--norc", "--no-history", "--eval", script]
    rate = float(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout)
    assert_allclose(printed("WSR on the estimates", out), rate, atol=1e-4)
    assert rate > reference.wsr(H.conj(), dufp.baselines.rzf(H.conj(), noise=2), 2).mean()


@pytest.mark.slow
def test_evaluate_scores_every_method_on_the_same_draws(run, folder):
    outputs = "--out table.csv --plot rates.png"
    run(f"evaluate {PAPER} --error-variance 0.1 --iterations 6 --seed 3 {outputs}")
    with open("table.csv") as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert len(rows) == 10
    expected = dufp.robust_wsr(H, dufp.baselines.wmmse(H), 0.1, seed=3).mean()
    assert_allclose(float(rows["wmmse"]["robust_wsr"]), expected, atol=1e-4)
    gap = expected - float(rows["adaptive"]["robust_wsr"])
    assert_allclose(float(rows["wmmse"]["difference"]), gap, atol=2e-4)
    rates = dufp.outage_rates(H, dufp.baselines.wmmse(H), 0.1, seed=3)
    assert_allclose(float(rows["wmmse"]["worst_user_rate"]), rates.min(-1).mean(), atol=1e-4)
    assert_allclose(float(rows["wmmse"]["share_served"]), (rates >= 0.01).mean(), atol=1e-4)
    assert (folder / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate_opens_stacks_and_keeps_their_names_as_text(run):
    names = ["=a.keras", "b\rc\udcff$.keras"]
    dufp.Unfolded([dufp.MatchedFilter(4.0)]).save("a.keras")
    layers = [keras.Input((4, 3), dtype="complex64"), dufp.MatchedFilter(4.0)]
    keras.Sequential([*layers, dufp.Readout("beamformer")]).save("b.keras")
    for old, new in zip(("a.keras", "b.keras"), names, strict=True):
        os.rename(old, new)
    command = f"evaluate {PAPER} --method matched-filter --out t.csv --overwrite"
    run(command, *(f"--model={name}" for name in names))
    with open("t.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows[:2]] == ["'=a.keras", r"b\rc\udcff$.keras"]
    assert_allclose([float(row["difference"]) for row in rows], 0, atol=1e-4)
    assert "cannot honour --power" in run(command, "--power=5", "--model", names[1], succeeds=False)


@pytest.mark.slow
def test_a_network_in_matlabs_axes(run):
    G = reference.channels(3, 2, 2, 2, 2) * np.array([1, 0.1])[:, None, None, None]
    G[0, :, :, 1] = 0
    scipy.io.savemat("g.mat", {"G": np.einsum("nslka->alksn", G), "serving": np.eye(2) > 0})
    link = "--site-power-dbm 40,30 --noise 1 --serving g.mat --streams 1 --nmse-db -10"
    source = f"g.mat --layout Nr,L,K,S,n:plain {link} --draws 40"
    out = run(f"solve {source} --method error-aware-rzf --outage-rates --out V.mat")
    assert "Users with no channel: 1 of 6" in out
    h, saved = G.conj().reshape(3, 4, 4), scipy.io.loadmat("V.mat")
    variance = np.einsum("nslka->nks", abs(G) ** 2).repeat(2, -1) / 40
    cell = {"error_covariance": variance[..., None] * np.eye(4), "user_antennas": 2}
    V = dufp.baselines.rzf(h, site_power=[10, 1], serving=np.eye(2), streams=1, **cell)
    assert_allclose(np.einsum("laksn->nslka", saved["V"]).reshape(V.shape), V, atol=1e-6)
    assert_allclose(saved["outage_rates"].T, dufp.outage_rates(h, V, num_draws=40, **cell), 1e-4)

    assert "cannot honour" in run(f"evaluate {source} --method zf", succeeds=False)
    problem = read_inputs(make_parser().parse_args(f"evaluate {source}".split()), None).problem
    suitable = {method for method in METHODS if not obstacle(method, problem)}
    assert suitable == {
        x for x in METHODS if re.search("adaptive|rzf|(^|[^y]-)wmmse|leak|sched", x)
    }


@pytest.mark.slow
def test_the_goal_reaches_beamform_and_a_flag_without_effect_is_named(capsys):
    goal = "--objective max-min --effort fast --gamma 0.5 --error-variance 0.2"
    assert main(f"solve {PAPER} {goal} --iterations 3 --out V.npy".split()) == 0
    assert "warning: --iterations has no effect" in capsys.readouterr().err
    expected = dufp.beamform(H, error_variance=0.2, objective="max_min", effort="fast", gamma=0.5)
    assert_allclose(np.load("V.npy"), expected, atol=1e-5)


@pytest.mark.slow
def test_solve_reads_what_predict_writes(run):
    soundings = reference.channels(2, 3, 2, 4, 3)
    scipy.io.savemat("s.mat", {"S": np.einsum("ntflk->klftn", soundings.conj())})
    out = run("predict s.mat --layout K,L,F,T,n:plain --out next.mat")
    flags = re.search(r"keras-dufp (solve .*) \.\.\.", out)[1]
    run(f"{flags} --method error-aware-rzf --draws 20 --out V.npy")
    h, C = dufp.predict_channel(soundings)
    expected = dufp.baselines.rzf(h, error_covariance=C)
    assert_allclose(np.einsum("lkfn->nflk", np.load("V.npy")), expected, atol=1e-6)


def test_solve_draws_groups_from_a_pool(run):
    pool = reference.channels(4, 2000)
    pool[:, ::2] = 0
    np.save("pool.npy", pool)
    solve = "solve pool.npy --layout L,K:hermitian --method matched-filter --out V.npz"
    assert "--group-size" in run(solve, succeeds=False)
    assert "no channel: 1000 of 2000" in run(f"{solve} --group-size 3 --groups 20")
    with np.load("V.npz") as saved:
        assert (saved["members"] % 2).all()
        groups = pool[:, saved["members"]].swapaxes(0, 1)
        assert_allclose(saved["V"], dufp.baselines.matched_filter(groups), atol=1e-6)


def test_a_pools_covariances_and_masks_follow_its_members():
    pool, serving = reference.channels(2, 4, 9), np.arange(18).reshape(2, 9) % 3 > 0
    C = np.arange(1, 10)[:, None, None] * np.eye(4)
    np.savez("p.npz", H=pool, error_covariance=C, serving=serving)
    flags = "--error-covariance p.npz --serving p.npz --group-size 3 --groups 5"
    args = make_parser().parse_args(f"evaluate p.npz --layout paper {flags}".split())
    problem, _, groups, *_ = read_inputs(args, None)
    last, members = problem.take([9]), groups.members[4]
    assert_allclose(last["channel"][0], pool[1][:, members])
    assert_allclose(last.link["error_covariance"][0], C[members])
    assert_allclose(last.link["serving"][0], serving[:, members])


@pytest.mark.slow
def test_train_a_stack_on_a_pool_and_keep_positions_out(run, capsys):
    np.save("pool.npy", reference.channels(4, 40))
    dufp.Unfolded([dufp.MatchedFilter(), dufp.FPAuxUpdate(), dufp.PGDStep(0.0)]).save("a.keras")
    pool = "pool.npy --layout paper --group-size 3 --groups 30 --members who.csv --noise 0.1"
    options = "--batches 1 --learning-rate 1e-6 --draws 20 --out b.keras"
    assert main(f"train {pool} --model a.keras {options}".split()) == 0
    assert "below error-aware RZF" in capsys.readouterr().err
    table = np.loadtxt("who.csv", delimiter=",", skiprows=1)
    kept_out = table[:, 1] == 1
    assert kept_out.sum() == 3
    assert not np.intersect1d(table[kept_out, 2:], table[~kept_out, 2:]).size
    trained = keras.saving.load_model("b.keras")
    assert trained.start.link()["noise"] == 0.1
    assert trained.get_weights()[0] != 0


@pytest.mark.slow
def test_train_then_solve_and_export(run, folder):
    model = "--method uidufp --layers 1 --pgd-steps 2 --antenna-power 2"
    out = run(f"train {PAPER} --power 8 {model} --batches 60 --draws 40 --out m.keras")
    before, after = map(float, re.search(r"([\d.]+) before, ([\d.]+) after", out).groups())
    assert after > before
    assert keras.saving.load_model("m.keras").preconditioned
    assert "power 8," in run(f"solve {PAPER} --model m.keras --out V.npy")
    assert_allclose(np.load("V.npy"), keras.saving.load_model("m.keras")(H), atol=1e-4)
    assert (abs(np.load("V.npy")) ** 2).sum(-1).max() < 2.0001
    run("export --model m.keras --out served --no-xla")
    assert (folder / "served/saved_model.pb").is_file()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve h.npy --out V.npy", "--layout"),
        (f"solve {PAPER} --out h.npy --overwrite", "is the input"),
        (f"solve {PAPER} --out old.npy", "already exists"),
        (f"solve {PAPER} --out V.txt", "unsupported suffix"),
        (f"train {PAPER} --out nowhere/m.keras", "there is no directory"),
        (f"train {PAPER} --out m.keras --layers 2", "--layers needs --method uidufp"),
        (f"train {PAPER} --out m.keras --checkpoint other.npz", "damaged or no checkpoint"),
        (
            f"solve {PAPER} --out V.npy --power 0",
            "--power: must be positive and finite; received 0",
        ),
        (f"solve {PAPER} --out V.npy --noise-dbm nan", "--noise-dbm"),
        (f"solve {PAPER} --out V.npy --weights 1,2", "each of the 3 users"),
        (f"evaluate {PAPER} --gamma 1", "strictly between 0 and 1"),
        (f"evaluate {PAPER} --draws 10", "at least 20 for gamma=0.05"),
        (f"evaluate {PAPER} --model missing.keras", "no such model file"),
        (f"evaluate {PAPER} --model cut.keras", "cannot be loaded as a model"),
        (f"evaluate {PAPER} --model huge.keras", "num_layers=1000000000, past the limit"),
        (f"evaluate {PAPER} --model foreign.keras", "holds a Lambda"),
        (f"solve {PAPER} --out V.npy --outage-rates", "holds only the beamformers"),
        (f"solve {PAPER} --out V.npy --group-size 2", "give --members"),
        (f"solve {PAPER} --out V.npy --groups 2", "--groups needs --group-size"),
        (f"solve {PAPER} --out V.npy --user-antennas 2", "must divide the 3 columns"),
        (f"solve {PAPER} --out V.npy --antenna-power 1,2", "each of the 4 antennas"),
        (f"solve {PAPER} --out V.npy --site-power 1,2 --sites 4", "numbers of sites differ"),
        (f"solve {PAPER} --out V.npy --method rzf --objective max_min", "only --method adaptive"),
        (f"solve {PAPER} --out V.npy --parts amplitude-radians", "--parts"),
        (f"solve {PAPER} --out other.npz --overwrite --serving other.npz", "is the input"),
        (f"evaluate {PAPER} --out t.csv --members t.csv", "name the same file"),
        (f"train {PAPER} --out m.keras --method dlui --site-power 1", "cannot honour --site-power"),
        (f"train {PAPER} --out m.keras --objective max_min", "nothing to train"),
        (f"solve {PAPER} --out V.npy --streams 1,1", "one for each of the 3 users"),
        (f"solve {PAPER} --out V.npy --method zf --max-rate 7", "cannot honour --max-rate"),
        (f"evaluate {PAPER} --method fp --total-streams 2", "cannot honour --total-streams"),
        (f"solve {CARRIER} --out V.npy --method block-diagonalisation", "cannot honour --bands-"),
        (f"solve {CARRIER} --out V.npy --method greedy-scheduler --effort best", "only --method"),
        (f"solve {CARRIER} --out V.npy --method greedy-scheduler --objective max-min", "objective"),
        (f"train {CARRIER} --out m.keras", "nothing to train"),
        (f"train {CARRIER} --out m.keras --method dlui", "cannot honour --bands-per-precoder"),
        ("evaluate h.npy --layout T,L,K:plain --bands-per-precoder 2", "an axis of bands"),
        ("evaluate one.npy --layout paper --bands-per-precoder 2", "an axis of bands"),
        ("export --out m.onnx --model cut.keras --streams 1", "--model keeps its own"),
        ("export --out m.onnx --antennas 2 --users 2 --serving", "number of sites"),
        ("export --out m.onnx", "--antennas"),
    ],
)
def test_a_refusal_is_one_line_and_changes_no_file(run, folder, command, message):
    np.save("old.npy", [1])
    np.save("one.npy", H[0])
    np.savez("other.npz", x=1)
    keras.Sequential([keras.Input([1]), keras.layers.Lambda(lambda x: x)]).save("foreign.keras")
    (folder / "cut.keras").write_bytes((folder / "foreign.keras").read_bytes()[:500])
    with zipfile.ZipFile("huge.keras", "w") as archive:
        config = '{"registered_name": "keras_dufp>UIDUFP", "config": {"num_layers": 1000000000}}'
        archive.writestr("config.json", config)
    before = {path: path.read_bytes() for path in folder.iterdir()}

    lines = run(command, succeeds=False).splitlines()
    assert len(lines) == 1
    assert message in lines[0]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_train_keeps_adaptive_weights_to_their_kind_of_cell(run):
    dufp.AdaptiveBeamformer(1, 4).save("a.keras")
    command = f"train {PAPER} --model a.keras --antenna-power 1 --out b.keras"
    assert "the other kind" in run(command, succeeds=False)


def test_export_makes_the_pretrained_model_with_its_flags(run, monkeypatch):
    models = []
    monkeypatch.setattr(dufp, "export_model", lambda model, *_, **__: models.append(model))
    cell = "--user-antennas 2 --site-power 1 --sites 2 --serving --error-covariance --effort fast"
    run(f"export --antennas 4 --users 3 {cell} --out m.onnx")
    subject = Subject(models[0], 4, 3)
    assert subject.inputs["channel"].shape == (None, 4, 6)
    assert subject.inputs["serving"].shape == (None, 2, 3)
    assert set(subject.defaults) == {
        "noise",
        "weights",
        "error_covariance",
        "site_power",
        "serving",
    }
    assert models[0].get_config()["effort"] == "fast"


@pytest.mark.slow
def test_a_real_process_shows_no_tensorflow_noise():
    np.save("nan.npy", np.where(np.arange(3) == 2, np.nan, H))
    loud = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_ENABLE_ONEDNN_OPTS": "1"}
    command = ["-m", "keras_dufp_cli", "evaluate", "nan.npy", "--layout", "paper"]
    result = run_python(*command, check=False, env=loud)
    assert result.returncode == 1
    assert re.fullmatch(r"keras-dufp: error: nan.npy: .*\(0, 0, 2\).*\n", result.stderr)


def test_help_imports_neither_tensorflow_nor_numpy():
    result = run_python("-X", "importtime", "-m", "keras_dufp_cli", "solve", "--help")
    assert "--nmse-db" in result.stdout
    assert not re.search(r"\| +(tensorflow|keras|numpy)\b", result.stderr)
