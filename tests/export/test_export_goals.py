"""The user's own problem in exports: its inputs, and the shortfall."""

from unittest.mock import Mock

import c_support
import keras
import numpy as np
import pytest
import tensorflow as tf
from c_support import assert_same_beams, program
from export_support import SUFFIXES, Apply, feed_of
from keras import ops
from numpy.testing import assert_allclose, assert_array_equal
from test_c_native import NotNative, start_afresh

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.arguments.keywords import check_keywords
from keras_dufp.export import formats, verification
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.subject import Subject
from keras_dufp.export.trials import trials
from keras_dufp.solvers import tuning

H = reference.channels(4, 3, 2).astype("complex64")
STEERING = np.array([[1, 1j, -1], [1, 1, 1j]]) / np.sqrt(3)
PROBES = np.einsum("pl,pm->plm", STEERING, STEERING.conj())
BOUNDS = {"min_rate": [0.5, 0], "demand": [np.inf, 2], "probes": PROBES}
BOUNDS |= {"probe_floor": [1, 0], "probe_cap": [np.inf, 0.5]}
USUAL = {"power": 10, "noise": [1, 1], "error_variance": [0.02, 0.02], "weights": [1, 1]}
pretrained = dufp.AdaptiveBeamformer.pretrained


def thrifty(x, price=0.2):
    return ops.sum(ops.sqrt(x.rates + 0.01), axis=-1) - price * x.power


def for_each(link, *batch):
    return {name: np.tile(x, (*batch, *[1] * np.ndim(x))) * 1.0 for name, x in link.items()}


@pytest.fixture
def few_iterations(monkeypatch):
    """The program is the same, and Keras's eager runs are most of the time."""
    monkeypatch.setattr(tuning, "iterations", lambda *_: 3)


def other_bounds():
    """For four items, of which the second cannot meet its floors."""
    link = for_each(BOUNDS, 4)
    link["min_rate"][1], link["probe_cap"][2] = [30, 0], [4, np.inf]
    return link


def assert_same(found, expected):
    assert_same_beams(np.asarray(found["beamformer"]), expected["beamformer"].numpy())
    assert_allclose(found["shortfall"], expected["shortfall"], atol=1e-3)


@c_support.needs_compiler
@pytest.mark.slow
def test_all_keywords_at_once_in_c(tmp_path, few_iterations):
    model = pretrained("fast", objective=thrifty, max_rate=40.0, **BOUNDS)
    dufp.export_model(model, tmp_path / "m.c", antennas=3, users=2)
    run, link = program(tmp_path / "m.c", flags=["-O0"]), for_each(USUAL, 4) | other_bounds()
    status, found = run(channel=H, **link)
    assert status == 0 and found["shortfall"][1] > 0.5
    assert_same(found, Subject(model, 3, 2)({"channel": tf.constant(H), **link}))
    assert run(channel=H, **link | {"demand": [[np.nan], [-np.inf], [1], [1]]})[0] == 2


def with_bounds_as_inputs(start):
    types = {"channel": "complex64", "probes": "complex64"}
    shapes = {name: np.shape(x) for name, x in (BOUNDS | {"channel": H[0]}).items()}
    inputs = {x: keras.Input(shape, dtype=types.get(x), name=x) for x, shape in shapes.items()}
    return keras.Model(inputs, dufp.Readout()(start(inputs)))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_bounds_and_the_shortfall_in_the_other_formats(suffix, tmp_path, in_process):
    """With a start alone, since `test_export.py` takes the general rule through the converters."""
    model, link = with_bounds_as_inputs(dufp.MatchedFilter(**BOUNDS)), other_bounds()
    dufp.export_model(model, path := tmp_path / f"m{suffix}", jit_compile=False)
    expected = Subject(model)({"channel": H, **link})
    found = run_exports.run_real(path, feed_of(H, **link))
    assert_same(found | {"beamformer": run_exports.as_complex(found)}, expected)
    if not suffix:
        served = tf.saved_model.load(path).serve(H[:1])
        assert_same(served, {name: x[:1] for name, x in expected.items()})


@c_support.needs_compiler
@pytest.mark.slow
def test_a_carrier_has_one_shortfall_in_c(tmp_path, few_iterations, monkeypatch):
    """Its nine groups fill more than one vector."""
    channel = reference.channels(2, 17, 3, 2).astype("complex64")
    own = {"min_rate": [0.5, 0], "probes": PROBES, "probe_cap": [np.inf, 2]}
    model = pretrained("fast", bands_per_precoder=2, max_rate=np.inf, **own)
    link = for_each(USUAL | own, 2, 17) | for_each({"probes": PROBES}, 2, 1)
    link["min_rate"][1] = 30
    options = {"antennas": 3, "users": 2, "bands": 17, "shared_by_bands": ["probes"]}
    monkeypatch.setattr(formats, "verify", Mock())
    dufp.export_model(model, tmp_path / "m.c", **options)
    assert "fold_groups(all" in (tmp_path / "m.c").read_text()
    status, found = program(tmp_path / "m.c", flags=["-O0"])(channel=channel, **link)
    assert status == 0
    assert_same(found, Subject(model, **options)({"channel": tf.constant(channel), **link}))
    assert found["shortfall"][0] == 0 and found["shortfall"][1] > 0.5


@c_support.needs_compiler
@pytest.mark.slow
def test_native_code_takes_an_objectives_numbers_as_inputs(monkeypatch, few_iterations):
    def priced(price):
        return {"objective": lambda x: thrifty(x, price), "common_stream": True}

    link = {"effort": "fast", "min_rate": [[0.2], [30], [0.2], [0.2]], "demand": np.inf}
    start_afresh(monkeypatch)
    dufp.compile_ahead(3, 2, 4, native=True, **priced(0.2), **link)
    with pytest.warns(UserWarning, match="out of reach on 1 of 4 channels"):
        V = dufp.beamform(H, **priced(0.5), **link)
    assert V.shape == (4, 3, 3)
    # Out of reach and after so few iterations, the second channel's beams hang on roundings.
    expected = dufp.Beamform(**priced(0.5), **link)(H).numpy()
    assert_same_beams(V[[0, 2, 3]], expected[[0, 2, 3]])


@c_support.needs_compiler
@pytest.mark.slow
def test_native_code_follows_the_variables_of_an_objective(monkeypatch):
    price = tf.Variable(0.2)
    model = dufp.UIDUFP(1, 1, objective=lambda x: thrifty(x, price))
    start_afresh(monkeypatch)
    dufp.compile_ahead(3, 2, model=model, native=True)
    price.assign(0.05)
    assert_same_beams(np.asarray(dufp.beamform(H, model=model)), model(H).numpy())
    with tf.GradientTape(), pytest.raises(NotNative):
        dufp.beamform(H, model=model)


@c_support.needs_compiler
def test_native_code_warns_if_only_the_sharing_of_bands_differs(monkeypatch):
    C = 0.05 * PROBES + 0.01 * np.eye(3)
    model = dufp.Unfolded([dufp.MatchedFilter(error_covariance=C, bands_per_precoder=2)])
    start_afresh(monkeypatch)
    dufp.compile_ahead(
        3, 2, bands=4, model=model, native=True, bands_per_precoder=2, error_covariance=C
    )
    message = (
        "`error_covariance`, `compile_ahead` got one for all bands, but this call has one for each"
    )
    with pytest.warns(UserWarning, match=message) as seen, pytest.raises(NotNative):
        dufp.beamform(H, model=model, error_covariance=np.stack([C] * 4))
    assert seen[0].filename == __file__


def stock(*layers):
    return keras.Sequential([keras.Input((3, 2), dtype="complex64"), *layers])


@pytest.mark.parametrize(
    ("make", "outputs"),
    [
        (lambda: stock(Apply(tf.negative), dufp.Unfolded([dufp.RZFStart(min_rate=1)])), 2),
        (lambda: stock(dufp.RZFStart(probes=PROBES, probe_floor=1), dufp.Readout()), 2),
        (lambda: stock(dufp.RZFStart(min_rate=1), dufp.Readout(), Apply(tf.negative)), 1),
        (lambda: stock(dufp.RZFStart(min_rate=1), dufp.Readout("channel")), 1),
        (lambda: stock(dufp.RZFStart(demand=1), dufp.Readout()), 1),
    ],
    ids=["our model", "our layers", "changed afterwards", "no beams", "no floors"],
)
def test_only_our_beams_for_floors_come_with_a_shortfall(make, outputs):
    assert list(Subject(make()).outputs) == ["beamformer", "shortfall"][:outputs]


def test_the_shortfall_is_for_the_channel_and_the_floors_that_reach_the_solver(few_iterations):
    channel, floor = keras.Input((3, 2), dtype="complex64"), keras.Input((2,), name="floor")
    solver = dufp.Beamform(effort="fast", objective="least_power", min_rate=1, error_variance=0)
    model = keras.Model([channel, floor], solver(Apply(lambda x: x / 2)(channel), min_rate=floor))
    floors = np.float32([[20, 20], [9, 0], [0, 12], [8, 8]])
    found = Subject(model)({"input_0": tf.constant(H), "floor": tf.constant(floors)})
    wanted = dufp.assess(H / 2, found["beamformer"], min_rate=floors, error_variance=0).shortfall
    assert_allclose(found["shortfall"], wanted, atol=1e-3)


def test_max_rate_is_an_input_only_if_it_is_named():
    model = dufp.AdaptiveBeamformer(1, 4, max_rate=7.4, objective="proportional_fair")
    assert list(Subject(model, 3, 2).inputs) == ["channel", *USUAL]
    named = Subject(model, example={"channel": H, "max_rate": np.ones((4, 2))})
    assert list(named.inputs) == ["channel", *USUAL, "max_rate"]


@pytest.mark.parametrize("own", [{}, {"weights": [1, 0], "max_rate": 0.3}, BOUNDS, {"min_rate": 9}])
def test_the_check_draws_floors_caps_and_probes_that_agree(own):
    model = with_bounds_as_inputs(dufp.MatchedFilter(**own))
    drawn = next(trials(Subject(model), np.random.default_rng(0)))
    del drawn["channel"]
    check_keywords(own | drawn)
    assert_array_equal(np.isinf(drawn["demand"][0]), np.isinf(own.get("demand", [1, 1])))


def test_the_check_takes_the_shortfall_as_a_share():
    expected, allowance = np.array([0, 0.5]), np.full(2, 1e-3)
    verification._compare("shortfall", np.array([0.0011, 0.5]), expected, allowance)
    with pytest.raises(ExportFailure, match="values of `shortfall` differ"):
        verification._compare("shortfall", np.array([0.01, 0.5]), expected, allowance)
