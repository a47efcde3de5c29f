"""With many antennas, errors are drawn as the users hear them: in the span of the beams."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import cell_of, covariances


@pytest.mark.slow
@pytest.mark.parametrize("user_antennas", [1, 2])
def test_promised_rates_hold_on_errors_drawn_at_the_antennas(user_antennas):
    users = 4 // user_antennas
    H = reference.channels(3, 12, 4)
    V = H + 0.3 * reference.channels(3, 12, 4, seed=1)
    # A beam that is off, and two that are the same, make `V^H C V` singular.
    V[1, :, 3], V[2, :, 1] = 0, V[2, :, 0]
    link = {
        "error_covariance": 0.05 * covariances(users, 12),
        "noise": np.arange(1.0, users + 1),
        "user_antennas": user_antennas,
    }
    promised = dufp.outage_rates(H, V, gamma=0.1, num_draws=4000, **link)
    for h, v, rates in zip(H, V, promised, strict=True):
        missed = (cell_of(h, link).drawn_rates(v, 20_000) < rates).mean(0)
        assert_allclose(missed[rates > 0], 0.1, atol=0.02)
    assert np.count_nonzero(promised > 0) == promised.size - (user_antennas == 1)


@pytest.mark.slow
def test_the_gradient_matches_finite_differences_and_stays_small_for_faint_beams():
    H, V, direction = reference.channels(3, 3, 9, 2)
    V = V + H
    V[1, :, 0] *= 1e-5
    V[2, :, 0] = 0
    link = {"error_covariance": 0.2 * covariances(2, 9), "num_draws": 20}
    beamformer = tf.constant(V)
    with tf.GradientTape() as tape:
        tape.watch(beamformer)
        score = dufp.robust_wsr(H, beamformer, **link)
    gradient = tape.gradient(score, beamformer).numpy()
    slope = reference.slope(lambda V: dufp.robust_wsr(H, V, **link)[0], V, direction, 1e-3)
    assert_allclose(np.vdot(gradient[0], direction[0]).real, slope, rtol=1e-2)
    assert abs(gradient[1:, :, 0]).max() < 0.01
