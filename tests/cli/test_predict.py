from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

SOUNDINGS = reference.channels(3, 2, 4, 2)
PREDICT = "predict s.npy --layout paper --out next.npz"


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--times 0,5,20 --ahead 2.5", {"times": [0, 5, 20], "ahead": 2.5}),
        ("--times 0,2,4 --times 1,3,5", {"times": [[0, 1], [2, 3], [4, 5]]}),
        ("--ahead 0 --sites 2", {"ahead": 0, "sites": 2}),
        ("--error-floor 0.2", {"error_floor": 0.2}),
    ],
)
def test_flags_mean_what_the_keywords_do(run, flags, keywords):
    np.save("s.npy", SOUNDINGS)
    run(f"{PREDICT} {flags}")
    H, C = dufp.predict_channel(SOUNDINGS, **keywords)
    with np.load("next.npz") as saved:
        assert_allclose(saved["H"], H, atol=1e-6)
        assert_allclose(saved["error_covariance"], C, atol=1e-6)


def test_the_sites_of_a_layout_are_predicted_apart(run):
    np.save("s.npy", SOUNDINGS.reshape(3, 2, 2, 2, 2))
    command = "predict s.npy --layout T,F,S,L,K:hermitian --out next.npz"
    assert "numbers of sites differ" in run(f"{command} --sites 4", succeeds=False)
    run(command)
    with np.load("next.npz") as saved:
        expected, _ = dufp.predict_channel(SOUNDINGS, sites=2)
        assert_allclose(saved["H"].reshape(2, 4, 2), expected, atol=1e-6)


@pytest.mark.parametrize("flags", ["--times 0", "--layout T,F,L,K:hermitian"])
def test_one_sounding_must_be_meant(run, flags):
    np.save("s.npy", SOUNDINGS[:1])
    assert "if it is one, say --times 0" in run(PREDICT, succeeds=False)
    run(f"{PREDICT} {flags}")
    with np.load("next.npz") as saved:
        assert saved["H"].all()


def test_reports_that_repeat_need_a_floor(run):
    np.save("s.npy", SOUNDINGS[[0, 0, 0]])
    assert "--error-floor" in run(PREDICT, succeeds=False)
    assert not Path("next.npz").exists()
    run(f"{PREDICT} --error-floor 0.5")
    with np.load("next.npz") as saved:
        errors = np.einsum("fkll->k", saved["error_covariance"]).real
    assert_allclose(errors, 0.5 * np.sum(abs(SOUNDINGS[0]) ** 2, 1).mean(0), rtol=1e-3)


@pytest.mark.parametrize(
    ("scale", "flags", "message"),
    [
        (0, "", "no sounding to predict from"),
        (1, "--times 0,1", "one entry for each of the 3 soundings"),
        (1, "--times 0,1,2 " * 3, "once for each of the 2 users"),
        (1, "--times 2,1,0", "must increase"),
        (1, "--sites 3", "do not divide the 4 antennas"),
    ],
)
def test_failures_name_their_cause_and_write_nothing(run, scale, flags, message):
    np.save("s.npy", scale * SOUNDINGS)
    assert message in run(f"{PREDICT} {flags}", succeeds=False)
    assert not Path("next.npz").exists()
