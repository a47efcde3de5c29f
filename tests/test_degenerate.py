"""Channels at which the formulas divide by zero or leave the range of float32."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import baselines

POWER, NOISE = 25.0, 1e-13


def hard_cases(antennas, users):
    """Rows of one batch, in physical units, and their error variances."""
    H = reference.channels(antennas, users)
    first_off = np.arange(users) > 0
    twins = H[:, np.maximum(np.arange(users), 1) % users]
    shapes = [
        H,
        0 * H,
        H * first_off,
        twins,
        H * np.logspace(0, -5, users),
        np.eye(antennas, users),
    ]
    gains = [1e-16, *(NOISE / POWER * 10 ** (np.array([-40, 20, 80]) / 10))]
    rows = [(h * np.sqrt(g), [nmse * g]) for h in shapes for g in gains for nmse in (0, 0.03)]
    channel, variance = map(np.array, zip(*rows, strict=True))
    return channel.astype("complex64"), variance


def assert_usable(V, gradients):
    assert np.isfinite(V).all()
    assert reference.power(V).max() <= POWER * (1 + 1e-5)
    for gradient in gradients:
        assert np.isfinite(gradient).all()


SIZES = pytest.mark.parametrize("size", [(4, 4), (3, 1), (1, 3)], ids=str)


@pytest.mark.slow
@SIZES
@pytest.mark.parametrize("make", [dufp.UIDUFP, dufp.DLUI, dufp.AdaptiveBeamformer.pretrained])
def test_models(make, size):
    channel, variance = hard_cases(*size)
    model, H = make(power=POWER, noise=NOISE, seed=0), tf.constant(channel)
    state = dufp.MatchedFilter(POWER, NOISE, variance)(H)
    with tf.GradientTape() as tape:
        tape.watch(H)
        V = model({"channel": H, "error_variance": variance})
        draws = dufp.UncertaintyInjection(20)(state | {"beamformer": V})["wsr_draws"]
        loss = dufp.QuantileWSRLoss()(None, draws)
    assert_usable(V, tape.gradient(loss, [H, *model.trainable_weights]))


BASELINES = {
    "matched_filter": lambda H, variance: baselines.matched_filter(H, POWER),
    "zf": lambda H, variance: baselines.zf(H, POWER),
    "rzf": lambda H, variance: baselines.rzf(H, POWER, NOISE, variance),
    "fp": lambda H, variance: baselines.fp(H, POWER, NOISE),
    "wmmse": lambda H, variance: baselines.wmmse(H, POWER, NOISE, 30, error_variance=variance),
}


@pytest.mark.slow
@SIZES
@pytest.mark.parametrize("solve", BASELINES.values(), ids=BASELINES)
def test_baselines(solve, size):
    channel, variance = hard_cases(*size)
    H = tf.constant(channel)
    with tf.GradientTape() as tape:
        tape.watch(H)
        V = solve(H, variance)
        total = tf.math.real(V)
    assert_usable(V, [tape.gradient(total, H)])


def test_the_compiled_pretrained_model_stays_near_wmmse():
    H, variance = hard_cases(4, 4)
    V = dufp.beamform(H, POWER, NOISE, variance)
    rival = baselines.wmmse(H, POWER, NOISE, 100, error_variance=variance, start="rzf")
    ours, theirs = (dufp.robust_wsr(H, x, variance, NOISE) for x in (V, rival))
    assert_usable(V, [])
    # The model treats identical users alike, where WMMSE's rounding errors pick one of them.
    twins = (H[..., 0] == H[..., 1]).all(1)
    assert (ours >= np.where(twins, 0.8, 0.97) * theirs).all()


def test_one_user_gets_the_matched_filter():
    H = reference.channels(2, 3, 1)
    assert_allclose(dufp.beamform(H), baselines.matched_filter(H), atol=1e-5)
