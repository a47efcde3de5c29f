"""The command on the user's own problem. The tests share one, and so its compiled programs."""

import csv
import re

import keras
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.migrations import FORMAT, Run
from keras_dufp_cli import goal, methods, trainee
from keras_dufp_cli.arguments import make_parser
from keras_dufp_cli.inputs import read_inputs
from keras_dufp_cli.main import main

# The floors are out of reach on one channel in each half.
H = reference.channels(8, 2, 2) * np.array([3, 0.02, 3, 3, 3, 3, 0.02, 3])[:, None, None]
STEERING = np.array([[1, 1j], [1, -0.6 + 0.8j]])
Q = np.einsum("pl,pm->plm", STEERING, STEERING.conj())
LINK = {"error_variance": 1e-3, "weights": [1, 2], "min_rate": [0.5, 0], "demand": [np.inf, 3]}
LINK |= {"max_rate": [4, 5], "probes": Q, "probe_floor": [1, 0], "probe_cap": [np.inf, 2]}
LINK |= {"common_stream": True}
FLAGS = "g.mat --layout matlab --error-variance 0.001 --weights 1,2 --min-rate 0.5,0 --demand inf,3"
FLAGS += " --max-rate 4,5 --probes g.mat --probe-floor 1,0 --probe-cap inf,2 --common-stream"
FLAGS += " --key H --effort fast --draws 40"
START = dufp.Unfolded([dufp.RZFStart()])
PAPER = "h.npy --layout paper"
EFFICIENCY = "--objective energy-efficiency --circuit-power-dbm 30 --noise 1"


@pytest.fixture(autouse=True)
def files(folder, monkeypatch):
    scipy.io.savemat("g.mat", {"H": H.conj().T, "Q": Q.transpose(1, 2, 0), "C": np.eye(2)})
    monkeypatch.setattr(methods, "_ENTRIES_PER_UPDATE", 0)
    monkeypatch.setattr(methods, "_LEAST_CHANNELS_PER_UPDATE", 4)


def use_as_solver(monkeypatch, function):
    """The real one takes a minute to compile for so many keywords, and has tests of its own."""
    adaptive = methods._METHODS["adaptive"]._replace(function=function)
    monkeypatch.setitem(methods._METHODS, "adaptive", adaptive)


@pytest.fixture
def solved(monkeypatch):
    def beamform(H, objective, effort, gamma, **link):
        return dufp.beamform(H, **link, model=START)

    use_as_solver(monkeypatch, beamform)
    with pytest.warns(UserWarning, match="out of reach on 1 of 4"):
        halves = [dufp.beamform(x, **LINK, model=START) for x in np.split(H, 2)]
    return (V := np.concatenate(halves)), dufp.assess(H, V, **LINK, num_draws=40)


def read(command, model=None):
    args = make_parser().parse_args(command.split())
    return args, read_inputs(args, model).problem


@pytest.mark.slow
def test_solve_saves_the_common_stream_and_the_shortfall_and_warns_once(solved, capsys):
    assert main(f"solve {FLAGS} --outage-rates --out V.mat".split()) == 0
    out, err = capsys.readouterr()
    (warning,) = re.findall("warning: (.*)", err)
    assert warning.startswith("2 of 8 channels fall short")
    saved, (V, found) = scipy.io.loadmat("V.mat"), solved
    assert_allclose(saved["V"].transpose(2, 0, 1), V, atol=1e-5)
    assert np.flatnonzero(saved["shortfall"]).tolist() == [1, 6]
    assert_allclose(saved["shortfall"][:, 0], found.shortfall, atol=1e-5)
    assert_allclose(saved["outage_rates"].T, found.rates, atol=1e-4)
    assert f"Power used: {found.power.mean():.5g}" in out


@pytest.mark.slow
def test_evaluate_reports_the_goal_and_names_what_it_leaves_out(solved, capsys):
    assert main(f"evaluate {FLAGS} --out t.csv".split()) == 0
    assert re.search("left out: wmmse.* cannot honour --min-rate", capsys.readouterr().err)
    with open("t.csv") as file:
        (row,) = csv.DictReader(file)
    _, found = solved
    for name in ("objective", "power", "shortfall"):
        assert_allclose(float(row[name]), getattr(found, name).mean(), rtol=1e-4)
    met = (found.readings[:, 0] > 0.999).sum() + 6
    assert_allclose(float(row["floors_met"]), met / 16)


def test_baselines_are_scored_by_an_objective_that_only_the_solver_gets(run, monkeypatch):
    asked = []

    def beamform(H, objective, circuit_power=None, **_):
        asked.append((objective, circuit_power))
        return dufp.baselines.matched_filter(H, 1.0)

    use_as_solver(monkeypatch, beamform)
    rows = "--method adaptive --method matched-filter --error-variance 0 --draws 20"
    run(f"evaluate {PAPER} {EFFICIENCY} {rows} --out t.csv")
    assert asked[0] == ("energy_efficiency", 1) and asked[-1] == ("sum", None)
    with open("t.csv") as file:
        table = list(csv.DictReader(file))
    for row, power in zip(table, (1, 1, 10), strict=True):
        assert "floors_met" not in row
        assert_allclose(float(row["power"]), power)
        assert_allclose(float(row["objective"]), float(row["robust_wsr"]) / (power + 1), rtol=1e-3)


def test_the_shortfall_says_whether_a_floor_is_missed_and_the_rates_how_many():
    _, problem = read(f"evaluate {PAPER} --min-rate 1,2,0")
    rates = np.array([[0.9, 2, 0], [0.5, 2, 0], [0.5, 1, 0], [1, 2, 0]])
    ones, shortfall = np.ones(4), np.array([0, 0.5, 0.5, 0.01])
    found = goal.Assessment(ones, ones, shortfall, rates, rates[:, :0])
    assert goal.measures(problem.take(range(4)), found)["floors_met"] == (1 + 0.5 + 0 + 0.5) / 4


@pytest.mark.parametrize("layout", ["paper", "sionna", "matlab"])
def test_probes_are_never_conjugated_and_follow_their_channels(layout):
    each = np.arange(1, 9)[:, None, None, None] * Q
    stored = each.transpose(2, 3, 1, 0) if layout == "matlab" else each
    np.savez("p.npz", H=H.T if layout == "matlab" else H, probes=stored, one=Q[1])
    command = f"evaluate p.npz --key H --layout {layout} --probes p.npz"
    assert_allclose(read(command)[1].take([2, 3]).link["probes"], each[2:4])
    assert_allclose(read(f"{command} --probes-key one")[1].link["probes"], Q[1:])
    _, groups = read(f"{command} --group-size 1 --groups 3")
    assert_allclose(groups.take([8, 9]).link["probes"], each[:2])


@pytest.mark.slow
def test_a_trained_model_keeps_its_goal(run):
    np.savez("p.npz", H=H, probes=np.arange(1, 9)[:, None, None, None] * Q)
    source = "p.npz --key H --layout paper --probes p.npz --error-variance 0.001 --draws 20"
    aim = "--objective least-power --min-rate 0.5 --probe-cap inf,2"
    model = "--method uidufp --layers 1 --pgd-steps 1 --batches 2 --batch-size 4 --holdout 0"
    out = run(f"train {source} {aim} {model} --out m.keras")
    link = keras.saving.load_model("m.keras").start.link()
    assert (link["objective"], link["min_rate"]) == ("least_power", 0.5)
    assert_allclose(link["probes"], 4.5 * Q)
    assert "Share of floors met on 8" in out
    power = re.search(r"Power used .* ([\d.]+) after", out)[1]
    assert f"Power used: {power}" in run(f"solve {source} --model m.keras --out V.npz")
    assert np.load("V.npz")["shortfall"].shape == (8,)


@pytest.mark.parametrize(
    ("before", "flags", "after"),
    [
        ({}, EFFICIENCY, "energy_efficiency"),
        ({"objective": "energy_efficiency", "circuit_power": 1}, "--objective sum", None),
        ({"objective": "max_min"}, "", "max_min"),
        ({"priced": False}, "--objective max-min", None),
    ],
)
def test_further_training_may_change_the_goal_and_keeps_the_steps(before, flags, after):
    source = dufp.UIDUFP(1, 1, **before)
    source.steps[0][0].step_size.assign(0.125)
    args, problem = read(f"train {PAPER} --model m.keras {flags} --out n.keras", source)
    model = trainee.make_model(args, problem, source, None, Run(FORMAT))
    assert model.start.link().get("objective") == after
    assert model.step_sizes == 0.125


def test_export_hands_on_its_flags(run, monkeypatch):
    calls = []
    monkeypatch.setattr(dufp, "export_model", lambda model, *_, **x: calls.append((model, x)))
    export = "export --antennas 2 --users 2 --out m.onnx"
    flags = FLAGS.removeprefix("g.mat").removesuffix("--key H --effort fast --draws 40")
    run(f"{export} {flags} {EFFICIENCY}")
    expected = LINK | {"objective": "energy_efficiency", "circuit_power": 1}
    np.testing.assert_equal({name: calls[0][0].start.link()[name] for name in expected}, expected)
    carrier = "--bands 4 --bands-per-precoder 2 --probes --probe-cap 1,2,3"
    run(f"{export} {carrier} --shared-by-bands probes,probe-cap --shared-by-bands noise")
    assert calls[1][0].start.link()["probes"].shape == (3, 2, 2)
    assert calls[1][1]["shared_by_bands"] == ["probes", "probe_cap", "noise"]


SOLVE, TRAIN = f"solve {PAPER} --out V.npz", f"train {PAPER} --out m.keras"
EXPORT = "export --antennas 4 --users 3 --out m.onnx"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SOLVE} --min-rate=-1", "--min-rate: must be non-negative"),
        (f"{SOLVE} --demand 1,nan,1", "--demand: must be positive, or inf for none"),
        (f"{SOLVE} --max-rate 1,2", "one value or one for each of the 3 users"),
        (f"{SOLVE} --min-rate 3 --max-rate 2", "--min-rate must not be above --max-rate"),
        (f"{SOLVE} --objective least-power", "--objective least_power needs something to"),
        (f"{SOLVE} --circuit-power 1", "--circuit-power with --objective energy_efficiency"),
        (f"{SOLVE} --probe-cap 1,2", "--probe-cap needs --probes"),
        (f"{SOLVE} --probes q.npy --probe-cap 1,2", "each of the 1 probes"),
        (f"{SOLVE} --probes skew.npy", "--probes must be Hermitian"),
        (f"{SOLVE} --probes h.npy", "probes are [..., P, L, L]"),
        (f"{SOLVE} --probes-key Q", "--probes-key needs --probes FILE"),
        (f"{SOLVE} --common-stream --total-streams 2", "does not go with --total-streams"),
        (f"{SOLVE} --method wmmse --demand 1", "--method wmmse cannot honour --demand"),
        (f"{SOLVE} --method rzf {EFFICIENCY}", "can honour --objective energy_efficiency"),
        (f"{SOLVE} --method greedy-scheduler {EFFICIENCY}", "cannot honour --objective"),
        (f"{SOLVE} --model old.keras --min-rate 1", "cannot honour --min-rate"),
        (f"{SOLVE} --model old.keras {EFFICIENCY}", "cannot honour --objective"),
        (f"solve {PAPER} --out V.npy --min-rate 1", "cannot hold the shortfall"),
        (f"solve {PAPER} --out q.npy --overwrite --probes q.npy", "is the input"),
        (f"evaluate {PAPER} --method rzf --common-stream", "cannot honour --common-stream"),
        (f"evaluate {PAPER} --model old.keras --model common.keras", "give --common-stream"),
        (f"{TRAIN} --min-rate 1", "with --min-rate the adaptive model"),
        (f"{TRAIN} --method dlui {EFFICIENCY}", "cannot honour --circuit-power"),
        (f"{TRAIN} --model old.keras --probes q.npy", "cannot honour --probes"),
        (f"{EXPORT} --objective energy-efficiency", "Give --circuit-power"),
        (f"{EXPORT} --probes --probe-floor 1,1 --probe-cap 2,2,2", "numbers of probes differ"),
        (f"{EXPORT} --model old.keras --common-stream", "--common-stream is for the pretrained"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(run, folder, command, message):
    np.save("q.npy", np.eye(4))
    np.save("skew.npy", np.tri(4))
    for name, options in {"old": {"priced": False}, "common": {"common_stream": True}}.items():
        if f"{name}.keras" in command:
            dufp.UIDUFP(1, 1, **options).save(f"{name}.keras")
    before = set(folder.iterdir())
    (line,) = run(command, succeeds=False).splitlines()
    assert message in line
    assert set(folder.iterdir()) == before
