import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.scores import quantiles
from keras_dufp.scores.evaluation import interval_of_mean

H, V = reference.channels(2, 70, 4, 4)


@pytest.mark.slow
def test_one_users_quantile_is_that_of_a_noncentral_chi_square():
    h, v = reference.channels(3, 1, seed=1), reference.channels(3, 1, seed=2)
    v = v + 2 * h
    half_variance = 0.2 * reference.power(v) / 2
    centrality = abs(np.vdot(h, v)) ** 2 / half_variance
    signal = half_variance * scipy.stats.ncx2.ppf(0.1, 2, centrality)
    actual = dufp.robust_wsr(h, v, 0.2, noise=0.5, gamma=0.1, weights=3, num_draws=100_001)
    assert_allclose(actual, 3 * np.log2(1 + signal / 0.5), rtol=3e-3)


def test_independent_draws_fall_below_it_gamma_of_the_time():
    variance, noise = np.array([0.01, 0.3, 0.1, 0.05]), np.array([1, 2, 0.5, 1])
    promised = dufp.robust_wsr(H, V, variance, noise)
    true = H + np.sqrt(variance) * reference.channels(2000, *H.shape, seed=9)
    assert abs((reference.wsr(true, V, noise) < promised).mean() - 0.05) < 0.005


def test_without_errors_it_is_the_wsr():
    weights = np.random.default_rng(0).random((70, 4))
    expected = reference.wsr(H, V, 2.0, weights)
    assert_allclose(dufp.wsr(H, V, 2.0, weights), expected)
    assert_allclose(dufp.robust_wsr(H, V, 0.0, 2.0, weights=weights), expected, rtol=1e-5)


def test_draws_depend_on_the_seed_and_the_position_alone():
    scores = dufp.robust_wsr(H, V, seed=4)
    assert np.array_equal(scores, dufp.robust_wsr(H, V, seed=4))
    assert np.array_equal(scores[:5], dufp.robust_wsr(H[:5], V[:5], seed=4))
    assert not np.isin(scores, dufp.robust_wsr(H, V, seed=5)).any()


def test_units_and_leading_axes_change_nothing():
    physical = (H * 1e-8).reshape(7, 10, 4, 4), (V * 5).reshape(7, 10, 4, 4)
    scores = dufp.robust_wsr(*physical, error_variance=0.05e-16, noise=25e-16)
    assert_allclose(scores, dufp.robust_wsr(H, V, 0.05).reshape(7, 10), rtol=1e-4)


def test_the_interval_covers_the_true_mean_95_times_in_100():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(1000, 1280)) + rng.normal(size=(1000, 10)).repeat(128, 1)
    assert 0.93 < np.mean([abs(x.mean()) < interval_of_mean(x) for x in samples]) < 0.97


@pytest.mark.slow
def test_its_gradient_matches_finite_differences():
    h, v, direction = reference.channels(3, 1, 2, 2)
    beamformer = tf.constant(v)
    with tf.GradientTape() as tape:
        tape.watch(beamformer)
        score = dufp.robust_wsr(h, beamformer, num_draws=20)
    slope = reference.slope(lambda v: dufp.robust_wsr(h, v, num_draws=20)[0], v, direction, 1e-3)
    assert_allclose(np.vdot(tape.gradient(score, beamformer), direction).real, slope, rtol=5e-3)


def test_rates_are_the_terms_of_the_wsr():
    noise = np.array([1, 2, 0.5, 1])
    expected = np.stack([reference.wsr(H, V, noise, one) for one in np.eye(4)], -1)
    assert_allclose(dufp.rates(H, V, noise), expected)


def test_on_served_bands_the_outage_rate_is_that_of_the_bands_with_a_beam():
    H, V = reference.channels(2, 4, 3, 3)
    V[:3, :, 0] = V[..., 2] = 0
    each = np.stack([reference.wsr(H, V, 1.0, one) for one in np.eye(3)], -1)
    found = dufp.outage_rates(H, V, 0.0, bands_per_precoder=1, on_served_bands=True)
    assert_allclose(found, [each[3, 0], each[:, 1].mean(), 0], rtol=1e-4)
    with pytest.raises(ValueError, match="needs a carrier"):
        dufp.outage_rates(H, V, on_served_bands=True)


@pytest.mark.parametrize("num_draws", [37, 40])
def test_streamed_order_statistics_are_those_of_sorting(num_draws, monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_KEPT", 8)
    values = np.random.default_rng(0).normal(size=(5, 4, 8)).astype("float32")
    values[:, 1], values[:, 2] = values[:, 1].round(), 1 + 1e-6 * values[:, 2]
    blocks, ranks = tf.constant(values), [1, 11, num_draws]
    with tf.GradientTape() as tape:
        tape.watch(blocks)
        found = quantiles.order_statistics(lambda x: tf.gather(blocks, x), 5, 4, num_draws, ranks)
    rows = values.swapaxes(0, 1).reshape(4, 40)
    assert np.array_equal(found, np.sort(rows[:, :num_draws]).T[np.subtract(ranks, 1)])
    slopes = tf.convert_to_tensor(tape.gradient(found[1], blocks)).numpy()
    assert np.array_equal((slopes * values).sum((0, 2)), found[1])
    assert (slopes.sum((0, 2)) == 1).all()


@pytest.mark.slow
def test_a_deep_quantile_of_many_draws_is_the_closed_form():
    h, v = np.zeros((1, 1), complex), tf.ones((1, 1), tf.complex128)
    link = {"error_variance": 2.0, "noise": 1e-3, "gamma": 1e-3, "num_draws": 10**6 + 1}
    snr = -2e3 * np.log(1 - 1e-3)
    with tf.GradientTape() as tape:
        tape.watch(v)
        rate = dufp.robust_wsr(h, v, **link)
    assert_allclose(2 ** float(rate) - 1, snr, rtol=0.1)
    assert_allclose(tape.gradient(rate, v), 2 * (1 - 2 ** -float(rate)) / np.log(2), rtol=1e-3)
    assert_allclose(dufp.assess(h, v.numpy(), min_rate=9.0, **link).rates, rate, rtol=1e-6)
