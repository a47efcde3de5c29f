import numpy as np
from numpy.testing import assert_allclose

from keras_dufp import channels


def test_rayleigh_is_white_and_seeded():
    H = channels.rayleigh(20_000, 2, 3, seed=0)
    assert_allclose(np.cov(H.reshape(-1, 6).T), np.eye(6), atol=0.03)
    assert np.array_equal(H, channels.rayleigh(20_000, 2, 3, seed=0))


def test_correlated_channels_have_unit_gain_and_a_line_of_sight_does_not_fade():
    scattered = channels.correlated(5000, 8, 2, angular_spread=0.0, seed=0)
    assert_allclose(np.mean(abs(scattered) ** 2), 1, atol=0.03)
    assert_allclose(abs(scattered[:, 0]), abs(scattered[:, 7]), atol=1e-4)
    assert_allclose(abs(channels.correlated(50, 8, 2, rician_factor=1e6, seed=0)), 1, atol=0.01)


def test_gains_follow_the_distance_law_and_the_shadowing():
    gains = channels.large_scale_gains(20_000, 2, exponent=4, shadowing_db=0, seed=0)
    assert_allclose(np.median(gains), 0.5**-2, rtol=0.03)
    shadowing = channels.large_scale_gains(20_000, 2, exponent=0, shadowing_db=8, seed=0)
    assert_allclose(np.std(10 * np.log10(shadowing)), 8, rtol=0.02)
