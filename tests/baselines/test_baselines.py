import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import baselines
from keras_dufp.baselines import iterative

SIZES = [(4, 4), (7, 3), (2, 4)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("error_aware", [False, True])
def test_wmmse_matches_the_reference(size, error_aware):
    H, ramp = reference.channels(6, *size), np.linspace(0.5, 2, size[1])
    link = {"noise": ramp[::-1], "weights": ramp, "error_variance": 0.1 * ramp * error_aware}
    expected = [reference.wmmse(h, 7.0, 8, **link) for h in H]
    assert_allclose(baselines.wmmse(H, 7.0, iterations=8, **link), expected, atol=1e-7)


@pytest.mark.parametrize("size", SIZES[:2])
def test_a_given_start_and_a_slack_power_limit(size):
    H, start = reference.channels(2, 6, *size)
    start *= 0.1
    V = baselines.wmmse(H, 1e4, iterations=2, start=start)
    assert reference.power(V).max() < 0.5e4
    expected = [reference.wmmse(h, 1e4, 2, v) for h, v in zip(H, start, strict=True)]
    assert_allclose(V, expected, rtol=1e-6)
    assert_allclose(baselines.wmmse(H, 1e4, iterations=0, start=start), start)


def test_fp_has_the_iterates_of_wmmse():
    H, weights = reference.channels(6, 4, 4), [1, 2, 3, 4]
    for iterations in (1, 20):
        options = {"iterations": iterations, "weights": weights}
        assert_allclose(baselines.fp(H, **options), baselines.wmmse(H, **options), atol=1e-9)


def test_wmmse_fills_water_on_orthogonal_channels():
    H = np.diag([2.0, 1.0, 0.5, 0.1]).astype(complex)
    V = baselines.wmmse(H[None], 10.0, iterations=500)[0]
    level = (10 + 0.25 + 1 + 4) / 3
    assert_allclose(abs(np.diag(V)) ** 2, [level - 0.25, level - 1, level - 4, 0], atol=1e-6)


@pytest.mark.parametrize("size", SIZES)
def test_linear_methods_match_their_formulas(size):
    H, variance = reference.channels(3, *size), np.linspace(0, 0.3, size[1])
    load = size[1] * (0.5 / 8 + variance)
    assert_allclose(baselines.rzf(H, 8, 0.5, variance), [reference.rzf(h, 8, load) for h in H])
    assert_allclose(baselines.matched_filter(H, 8)[0], H[0] * np.sqrt(8 / reference.power(H[0])))
    beams = reference.adjoint(np.linalg.pinv(H / np.linalg.norm(H, axis=1, keepdims=True)))
    expected = beams / np.linalg.norm(beams, axis=1, keepdims=True) * np.sqrt(8 / size[1])
    assert_allclose(baselines.zf(H, 8), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES[:2])
def test_the_gradient_of_wmmse_matches_finite_differences(size):
    H, direction, probe = reference.channels(3, 2, *size)
    # The second channel's power limit is slack, so both branches of the step are covered.
    link = {"power": [10.0, 1e3], "error_variance": [[0.05], [0.5]], "iterations": 2}

    def objective(H):
        V = baselines.wmmse(H, **link, start=0.3 * probe)
        return tf.reduce_sum(tf.math.real(V * probe))

    channel = tf.constant(H)
    with tf.GradientTape() as tape:
        tape.watch(channel)
        value = objective(channel)
    actual = np.vdot(tape.gradient(value, channel), direction).real
    assert_allclose(actual, reference.slope(objective, H, direction), rtol=1e-5)


def test_new_values_and_batch_sizes_cause_no_new_trace(monkeypatch):
    baselines.wmmse(reference.channels(2, 4, 4))
    monkeypatch.setattr(iterative, "link_of", None)
    H = reference.channels(9, 4, 4)
    V = baselines.wmmse(H, np.arange(1, 10), 0.3, iterations=2, error_variance=[0.1, 0, 0, 0])
    assert (reference.power(V) <= np.arange(1, 10) + 1e-9).all()


def test_inside_a_users_tf_function_with_an_unknown_batch(caplog):
    @tf.function(input_signature=[tf.TensorSpec([None, 4, 4], tf.complex64), tf.TensorSpec([])])
    def score(H, power):
        return dufp.wsr(H, baselines.wmmse(H, power))

    H = reference.channels(3, 4, 4)
    expected = [reference.wsr(h, reference.wmmse(h, 5.0, 6)) for h in H]
    assert_allclose(score(H.astype("complex64"), 5.0), expected, rtol=1e-5)
    assert "AutoGraph" not in caplog.text


@pytest.mark.slow
def test_the_search_beats_converged_wmmse_on_draws_it_never_saw():
    H, finished = reference.channels(2, 8, 3, 3), []
    V = baselines.best_known(H, error_variance=0.2, steps=40, progress=finished.append)
    rival = baselines.wmmse(H, iterations=100, error_variance=0.2)
    ours, theirs = (dufp.robust_wsr(H, x, 0.2) for x in (V, rival))
    assert ours.mean() > 1.01 * theirs.mean()
    assert (ours > 0.98 * theirs).all()
    assert reference.power(V).max() < 10.0001
    assert sum(finished) == 16
