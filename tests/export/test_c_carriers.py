"""Carriers in C, whose groups of bands lie side by side in a vector."""

import c_support
import keras
import numpy as np
import pytest
from c_support import SANITISED, assert_same_beams, program
from numpy.testing import assert_array_equal
from test_c_native import start_afresh

import keras_dufp as dufp
import reference

pytestmark = [
    c_support.needs_compiler,
    pytest.mark.slow,
]

# Nine groups of two bands and one of one: more than a vector of eight, and a short last group.
H = (reference.channels(3, 19, 3, 3) * [2, 1, 0.5]).astype("complex64")
CARRIER = {"bands_per_precoder": 2, "total_streams": 2}
rng = np.random.default_rng(0)


def test_a_fair_carrier_gives_the_beams_of_keras_and_a_broken_one_none(tmp_path):
    model = dufp.AdaptiveBeamformer.pretrained("fast", objective="proportional_fair", **CARRIER)
    link = {"power": rng.uniform(5, 20, (3, 19)), "error_variance": np.full((3, 19, 3), 0.03)}
    link |= {name: rng.uniform(0.5, 2, (3, 19, 3)) for name in ("noise", "weights")}
    dufp.export_model(model, tmp_path / "m.c", antennas=3, users=3, bands=19)
    assert "fold_groups(all" in (tmp_path / "m.c").read_text()
    run = program(tmp_path / "m.c", "clang", ["-O0", *SANITISED])
    status, found = run(channel=H, **link)
    assert status == 0
    assert_same_beams(V := found["beamformer"], model({"channel": H, **link}).numpy())
    assert V.any(-2).sum(-1).max() == 2
    broken = H.copy()
    broken[1, 18, 2, 2] = np.nan
    status, found = run(channel=broken, **link)
    assert status == 1
    assert_array_equal(found["beamformer"], V * np.reshape([1, 0, 1], (3, 1, 1, 1)))


def test_all_bands_can_share_the_covariance_of_a_prediction(tmp_path):
    roots = reference.channels(9, 3, 3).reshape(3, 1, 3, 3, 3)
    C = (0.02 * roots @ reference.adjoint(roots)).astype("complex64")
    link = {"power": np.full((3, 1), 10.0), "error_covariance": C}
    link |= {name: rng.uniform(0.5, 2, (3, 19, 3)) for name in ("noise", "weights")}
    model = dufp.AdaptiveBeamformer.pretrained("fast", error_covariance=C[0], bands_per_precoder=2)
    shared = ["error_covariance", "power"]
    dufp.export_model(
        model, tmp_path / "m.c", antennas=3, users=3, bands=19, shared_by_bands=shared
    )
    assert "Complex [n][1][3][3][3]" in (tmp_path / "m.h").read_text()
    assert "load_bands(w" in (tmp_path / "m.c").read_text()
    status, found = program(tmp_path / "m.c", flags=["-O0"])(channel=H, **link)
    assert status == 0
    assert_same_beams(found["beamformer"], model({"channel": H, **link}).numpy())


def test_native_code_gives_the_beams_of_keras(monkeypatch):
    link = {"noise": rng.uniform(0.5, 2, (19, 3)), "weights": [1.0, 2.0, 3.0], "max_rate": 3.0}
    expected = dufp.AdaptiveBeamformer.pretrained("fast", **link, **CARRIER)(H).numpy()
    start_afresh(monkeypatch)
    dufp.compile_ahead(3, 3, bands=19, effort="fast", native=True, **link, **CARRIER)
    assert_same_beams(dufp.beamform(H, effort="fast", **link, **CARRIER), expected)
    assert_same_beams(dufp.beamform(H[1], effort="fast", **link, **CARRIER)[None], expected[1:2])


def test_a_users_model_around_the_solver_keeps_each_carrier_in_one_lane(tmp_path):
    layers = [keras.Input((8,)), keras.layers.Dense(36), keras.layers.Reshape((3, 3, 2, 2))]
    solver = dufp.Beamform(effort="fast", bands_per_precoder=2)
    model = keras.Sequential([*layers, dufp.ToComplex(), solver])
    pilots = rng.normal(size=(5, 8)).astype("float32")
    dufp.export_model(model, tmp_path / "m.c")
    status, found = program(tmp_path / "m.c", flags=["-O0"])(input=pilots)
    assert status == 0
    assert_same_beams(found["beamformer"], model(pilots).numpy())
