"""What a caller gets for the keywords that it leaves out, by every way in."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import covariances
from keras_dufp.export.subject import Subject
from keras_dufp_cli.main import main

GAINS = np.array([1e-10, 3e-12, 1e-13, 2e-14])
H = (reference.channels(6, 4, 4) * np.sqrt(GAINS)).astype("complex64")
NOISE = 1e-14


def gains(H):
    return (abs(H.astype(complex)) ** 2).mean(-2)


def stock(**link):
    start = dufp.RZFStart(**link)
    model = keras.Sequential([keras.Input((4, 4), dtype="complex64"), start, dufp.Readout()])
    return model.predict(H, verbose=0)


WAYS = {
    "beamform": lambda **link: dufp.beamform(H, effort="fast", **link),
    "Beamform": lambda **link: dufp.Beamform(effort="fast")(H, **link),
    "a stack": lambda **link: dufp.UIDUFP(1, 1, preconditioned=True)(H, **link),
    "a state": lambda **link: dufp.RZFStart()(H, **link)["error_variance"] / GAINS,
    "robust_wsr": lambda **link: dufp.robust_wsr(H, H / np.sqrt(GAINS), num_draws=20, **link),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("nmse", [None, np.array([0.3, 0.1, 0, 0.02])])
def test_the_error_is_a_share_of_each_users_own_gain(way, nmse):
    variance = (0.05 if nmse is None else nmse) * gains(H)
    expected = WAYS[way](noise=NOISE, error_variance=variance)
    assert_allclose(WAYS[way](noise=NOISE, nmse=nmse), expected, rtol=1e-3, atol=1e-3)


def test_a_stock_model_has_the_default_share_too():
    expected = dufp.baselines.rzf(H, noise=NOISE, error_variance=0.05 * gains(H))
    assert_allclose(stock(noise=NOISE), expected, atol=1e-4)
    assert_allclose(dufp.baselines.rzf(H, noise=NOISE, nmse=0.05), expected, atol=1e-5)


def test_on_a_carrier_the_gain_is_the_mean_over_a_users_antennas_and_the_bands_in_use():
    carrier = H * np.array([1, 0, 3, 1, 0, 0.5], "float32")[:, None, None]
    link = {"user_antennas": 2, "bands_per_precoder": 4, "noise": NOISE * np.arange(1, 7)[:, None]}
    found = dufp.MatchedFilter(nmse=0.1, **link)(carrier)["error_variance"]
    mean = gains(carrier).reshape(6, 2, 2).mean(-1).sum(0) / 4
    assert_allclose(found, 0.1 * carrier.any((1, 2))[:, None] * mean, rtol=1e-5)


def test_a_learned_estimate_cannot_shrink_the_error_that_it_is_scored_with():
    start, injection = dufp.MatchedFilter(noise=NOISE), dufp.UncertaintyInjection(20)
    honest, shrunk = (injection(start(x * H), channel=H)["wsr_draws"] for x in (1, 0.5))
    assert_allclose(shrunk, honest, rtol=1e-4)


def test_one_kind_of_error_replaces_another_but_two_at_once_are_refused():
    start = dufp.MatchedFilter(noise=NOISE, error_variance=1e-15)
    assert_allclose(start(H, nmse=0.1)["error_variance"], 0.1 * gains(H), rtol=1e-5)
    with pytest.raises(ValueError, match="`error_variance` or `nmse`, not both"):
        dufp.beamform(H, noise=NOISE, error_variance=0.0, nmse=0.1)


@pytest.mark.parametrize(
    "call",
    [dufp.beamform, dufp.baselines.wmmse, dufp.UIDUFP(1, 1), lambda H: dufp.wsr(H, 1e6 * H)],
)
def test_the_default_noise_is_refused_for_channels_with_path_loss(call):
    with pytest.raises(ValueError, match=r"default noise of 1, the mean SNR is -\d+ dB"):
        call(H)


@pytest.mark.filterwarnings("ignore:The error variance is")
def test_a_faint_mean_beside_its_covariance_is_no_path_loss():
    assert dufp.RZFStart(error_covariance=np.eye(4))(H)["beamformer"].numpy().any()


def test_a_model_keeps_the_link_that_a_call_leaves_out():
    model = dufp.Unfolded([dufp.RZFStart(power=3.0, noise=NOISE, weights=[1, 1, 0, 1])])
    assert_allclose(dufp.beamform(H, model=model), model(H), atol=1e-5)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_limit_for_each_antenna_ends_the_default_total_limit(preconditioned):
    made = dufp.UIDUFP(1, 1, noise=NOISE, antenna_power=25.0, preconditioned=preconditioned)
    plain = dufp.UIDUFP(1, 1, noise=NOISE, preconditioned=preconditioned)
    clone = dufp.UIDUFP.from_config(plain.get_config())
    for V in (made(H), plain(H, antenna_power=25.0), clone(H, antenna_power=25.0)):
        assert_allclose((abs(V.numpy()) ** 2).sum(-1).max(-1), 25, rtol=1e-4)


@pytest.mark.slow
def test_the_command_trains_with_the_limits_and_the_share_that_solve_has(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)
    flags = f"--noise {NOISE} --antenna-power 25 --nmse-db -20 --draws 20 --batches 1"
    model = "--method uidufp --layers 1 --pgd-steps 1 --out m.keras"
    assert main(f"train h.npy --layout paper {flags} {model}".split()) == 0
    trained = keras.saving.load_model("m.keras")
    assert_allclose((abs(trained(H).numpy()) ** 2).sum(-1).max(-1), 25, rtol=1e-4)
    assert_allclose(trained.get_config()["nmse"], 0.01)


@pytest.mark.parametrize(
    "command",
    [
        "solve h.npy --layout paper --power-dbm 40 --out V.npy",
        "evaluate h.npy --layout paper --antenna-power-dbm 30",
        "train h.npy --layout paper --site-power-dbm 30,30 --out m.keras",
        "export --antennas 4 --users 4 --power-dbm 40 --out m.onnx",
    ],
)
def test_a_power_in_dbm_needs_a_noise(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", reference.channels(6, 4, 4))
    assert main(command.split()) != 0
    assert "-dbm needs the noise too" in capsys.readouterr().err
    assert [x.name for x in tmp_path.iterdir()] == ["h.npy"]


@pytest.mark.slow
def test_one_precoder_for_many_bands_does_not_spend_its_power_on_a_rate_that_no_link_carries():
    steady = reference.channels(3, 1, 8, 4)
    carriers = steady + 0.3 * reference.channels(3, 12, 8, 4, seed=1)
    link = {"power": 1e7, "nmse": 0.01, "bands_per_precoder": 12}
    capped, free = (dufp.beamform(carriers, **link, max_rate=x) for x in (None, np.inf))
    carried = [np.minimum(dufp.rates(carriers, V), 7.4).mean(1).sum(-1) for V in (capped, free)]
    assert (carried[0] > 1.5 * carried[1]).all()
    assert_allclose(dufp.rates(carriers, free, bands_per_precoder=12).max(), 7.4)


def test_a_stack_without_a_cap_keeps_the_papers_steps():
    def names(**link):
        return {x.name for x in dufp.UIDUFP(1, 1, bands_per_precoder=2, **link).weights}

    assert names() == {"step_size", "price_step"}
    assert names(max_rate=np.inf) == {"step_size"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "C", [covariances(1, 4), np.diag([0.1, 2, 0.3, 0.2])[None], 0.5 * np.eye(4)[None]]
)
def test_a_user_who_is_known_only_by_its_covariance_gets_the_leading_eigenvector(C):
    V = dufp.beamform(np.zeros((4, 1), complex), error_covariance=C, effort="fast")
    # It hears a Rayleigh channel, whose power is exponential.
    best = np.log2(1 - 10 * np.linalg.eigvalsh(C).max() * np.log(0.95))
    found = dufp.outage_rates(0 * V, V, error_covariance=C, num_draws=2**16)
    assert_allclose(found, best, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["sum", "proportional_fair", "max_min"])
def test_such_a_user_is_served_beside_known_ones_and_a_zero_covariance_still_pads(objective):
    steering = np.exp(1j * np.pi * np.outer(np.arange(6), [0.6, -0.4, 0]))
    known = steering * [1, 0, 0]
    C = np.einsum("lk,mk->klm", steering, steering.conj()) * np.array([1e-3, 1, 0])[:, None, None]
    link = {"power": 100.0, "error_covariance": C}
    V = dufp.beamform(known, objective=objective, **link)
    assert not V[:, 2].any()
    # The simple answer: zero forcing on the two directions.
    simple = dufp.baselines.zf(steering * [1, 1, 0], 100.0)
    ours, theirs = (dufp.outage_rates(known, x, **link, num_draws=2**14)[:2] for x in (V, simple))
    measure = {"sum": np.sum, "proportional_fair": np.prod, "max_min": np.min}[objective]
    assert measure(ours) > 0.97 * measure(theirs)


def test_gradients_stay_finite_beside_such_a_user():
    channel = tf.constant(reference.channels(2, 4, 3) * [1, 0, 1])
    with tf.GradientTape() as tape:
        tape.watch(channel)
        V = dufp.RZFStart(error_covariance=covariances(3, 4))(channel)["beamformer"]
        value = tf.reduce_sum(tf.math.real(V))
    assert V.numpy().any(-2).all()
    assert np.isfinite(tape.gradient(value, channel)).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, (), ["error_variance"]])
def test_an_export_takes_a_variance_and_serves_the_share_without_one(shared, tmp_path, in_process):
    carrier = {} if shared is None else {"bands_per_precoder": 2}
    channels = H.reshape(3, 2, 4, 4) if carrier else H
    model = dufp.AdaptiveBeamformer(1, 4, noise=NOISE, effort="fast", **carrier)
    sizes = {"antennas": 4, "users": 4, "bands": carrier.get("bands_per_precoder")}
    dufp.export_model(
        model, tmp_path / "m", **sizes, shared_by_bands=shared or (), jit_compile=False
    )
    serve = tf.saved_model.load(tmp_path / "m").serve
    for given in ({}, {"error_variance": 1e-15}):
        assert_allclose(serve(channels, **given), model(channels, **given), atol=5e-3)


def test_an_export_takes_the_share_if_the_example_names_it():
    example = {"channel": H, "nmse": np.full((6, 4), 0.1)}
    inputs = Subject(dufp.AdaptiveBeamformer(1, 4), example=example).inputs
    assert list(inputs) == ["channel", "power", "noise", "nmse", "weights"]


@pytest.mark.parametrize("name", ["matched_filter", "zf", "rzf"])
def test_a_baseline_takes_a_power_of_none_as_the_default(name):
    V = getattr(dufp.baselines, name)(np.eye(4, dtype="complex64"), None)
    assert np.sum(np.abs(V) ** 2) == pytest.approx(10, rel=1e-5)
