"""The command on whole carriers. The tests share sizes, and so their compiled programs."""

import csv
import re

import keras
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible
from keras_dufp_cli.arguments import make_parser
from keras_dufp_cli.evaluate import _named_solvers
from keras_dufp_cli.inputs import read_inputs
from keras_dufp_cli.plot import power_shares

# Four carriers, each with a null band and a short last group. One user has no channel.
H = reference.channels(4, 5, 2, 3) * np.array([1, 2, 0, 1, 0.5])[:, None, None]
H[1, ..., 2] = 0
LINK = {"bands_per_precoder": 2, "total_streams": 2, "max_rate": 2.0}
FLAGS = "--bands-per-precoder 2 --total-streams 2 --max-rate 2 --nmse-db -20 --draws 40"
VARIANCE = (abs(H[:, [0, 1, 3, 4]]) ** 2).mean((1, 2))[:, None] / 100
SCORED = LINK | {"error_variance": VARIANCE, "num_draws": 40}


def read(flags):
    return read_inputs(make_parser().parse_args(f"evaluate {flags}".split()), None).problem


@pytest.mark.parametrize(
    ("layout", "axes", "of_rates"),
    [
        ("paper", "abflk", "abk"),
        ("L,K,F,...:hermitian", "lkfab", "kab"),
        ("F,...,L,K:hermitian", "fablk", "abk"),
    ],
)
def test_solve_keeps_the_layout_and_gives_a_user_one_rate_a_carrier(run, layout, axes, of_rates):
    scipy.io.savemat("c.mat", {"H": np.einsum(f"abflk->{axes}", H.reshape(2, 2, 5, 2, 3))})
    out = run(f"solve c.mat --layout {layout} {FLAGS} --method rzf --outage-rates --out V.mat")
    assert "4 carriers of 5 bands, 2 antennas, 3 users" in out
    saved, V = scipy.io.loadmat("V.mat"), dufp.baselines.rzf(H, **LINK)
    assert_allclose(np.einsum(f"{axes}->abflk", saved["V"]).reshape(H.shape), V, atol=1e-6)
    rates = np.einsum(f"{of_rates}->abk", saved["outage_rates"]).reshape(4, 3)
    assert_allclose(rates, dufp.outage_rates(H, V, **SCORED), atol=1e-5)
    printed = [float(x) for x in re.findall(r": ([\d.]+) bit/s/Hz", out)]
    scores = dufp.wsr(H, V, **LINK), dufp.robust_wsr(H, V, **SCORED)
    assert_allclose(printed, np.mean(scores, 1), atol=1e-4)


def test_a_file_with_one_batch_axis_is_one_carrier(run):
    np.save("c.npy", H[0])
    run(f"solve c.npy --layout paper {FLAGS} --method rzf --outage-rates --out V.npz")
    with np.load("V.npz") as saved:
        assert_allclose(saved["V"], dufp.baselines.rzf(H, **LINK)[0], atol=1e-6)
        assert saved["outage_rates"].shape == (3,)


def test_each_carrier_keeps_the_covariances_of_its_bands_and_users_their_streams():
    C = np.arange(1, 61).reshape(4, 5, 3, 1, 1) * np.eye(2) / 600
    np.savez("c.npz", H=H.repeat(2, -1), error_covariance=C)
    flags = "--bands-per-precoder 2 --user-antennas 2 --streams 2,1,2 --error-covariance c.npz"
    link = read(f"c.npz --layout paper {flags}").take([1, 2]).link
    assert_allclose(link["error_covariance"], C[1:3])
    assert link["streams"] == (2, 1, 2)


def test_groups_from_a_pool_are_carriers_with_an_nmse_for_each_site():
    pool = reference.channels(5, 4, 9)
    np.save("pool.npy", pool)
    flags = "--group-size 3 --groups 6 --sites 2 --bands-per-precoder 2 --nmse-db -10"
    problem = read(f"pool.npy --layout paper {flags}")
    assert problem["channel"].shape == (6, 5, 4, 3)
    gains = (abs(problem["channel"].reshape(6, 5, 2, 2, 3)) ** 2).mean((1, 3))
    expected = gains.repeat(2, 1).swapaxes(1, 2)[:, None, ..., None] * np.eye(4) / 10
    assert_allclose(problem.link["error_covariance"], expected, rtol=1e-5)


def test_evaluate_chooses_the_methods_that_take_carriers():
    np.save("c.npy", H)
    args = make_parser().parse_args(f"evaluate c.npy --layout paper {FLAGS}".split())
    rows = _named_solvers(args, read_inputs(args, None).problem).keys()
    assert rows >= {"rzf", "least-leakage", "extrapolated-wmmse", "greedy-scheduler for sum"}
    assert rows.isdisjoint(["zf", "matched-filter", "greedy-wmmse", "adaptive for sum"])


@pytest.mark.slow
def test_evaluate_scores_the_schedulers_and_plots_who_is_served(run, folder):
    np.save("c.npy", H)
    goal = "--objective proportional-fair --effort fast"
    goal += " --method adaptive --method greedy-scheduler --method least-leakage"
    run(f"evaluate c.npy --layout paper {FLAGS} {goal} --out table.csv --plot served.svg")
    with open("table.csv") as file:
        rows = {row.pop("method"): row for row in csv.DictReader(file)}
    assert float(rows["adaptive for sum"]["difference"]) > 0
    link = LINK | {"error_variance": VARIANCE}
    for label, V in {
        "adaptive": dufp.beamform(H, **link, objective="proportional_fair", effort="fast"),
        "greedy-scheduler": dufp.baselines.greedy_scheduler(H, **link),
        "greedy-scheduler for sum": dufp.baselines.greedy_scheduler(H, **link, objective="sum"),
        "least-leakage": dufp.baselines.least_leakage(H, **link),
    }.items():
        rates = [
            r[h.any((0, 1))] for h, r in zip(H, dufp.outage_rates(H, V, **SCORED), strict=True)
        ]
        expected = {
            "robust_wsr": dufp.robust_wsr(H, V, **SCORED),
            "worst_user_rate": [x.min() for x in rates],
            "geometric_mean_rate": [np.exp(np.log(np.maximum(x, 1e-3)).mean()) for x in rates],
        }
        for name, values in expected.items():
            assert_allclose(float(rows[label][name]), np.mean(values), atol=2e-4)
    assert "Who is served on which band" in (folder / "served.svg").read_text()


def test_the_plot_leaves_blank_only_the_users_who_have_no_beam():
    V = np.array([[[3, 0, 0, 4j]], [[0, 0, 1e-30, 0]], [[0, 0, 0, 0]]], "complex64")
    assert power_shares(V, 2).tolist() == [[9 / 25, None, None], [16 / 25, 1, None]]


@pytest.mark.slow
def test_a_model_that_is_trained_on_carriers_solves_them_without_the_flags(run):
    np.save("c.npy", H)
    model = "--method uidufp --layers 1 --pgd-steps 1 --batches 5 --batch-size 4 --holdout 0"
    out = run(f"train c.npy --layout paper {FLAGS} {model} --out m.keras")
    assert "Trained on 4 carriers" in out
    trained = keras.saving.load_model("m.keras")
    assert trained.start.link().items() >= LINK.items()
    again = run("solve c.npy --layout paper --nmse-db -20 --draws 40 --model m.keras --out V.npy")
    assert re.search(r"([\d.]+) after", out)[1] in again
    assert_allclose(
        np.load("V.npy"), trained({"channel": H, "error_variance": VARIANCE}), atol=1e-4
    )
    assert_feasible(np.load("V.npy"), LINK | {"power": 10.0})
