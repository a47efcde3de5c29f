import json

import keras
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.algebra.draws import values_of
from keras_dufp.channels.error_models import as_error_model
from keras_dufp.downlink.rescaling import link_of

tfd = tfp.distributions
H = 1e-4 * reference.channels(1, 3, 2)
FACTORS = reference.channels(2, 3, 2, seed=1)
COVARIANCE = 1e-8 * FACTORS @ reference.adjoint(FACTORS)


def true_channels(error_model, variance=0.0, count=40_000):
    """Draws of `H[0]`, taken back to the caller's units."""
    link = link_of(
        {"channel": H, "power": 3.0, "noise": [1e-9, 4e-9], "error_variance": variance}, "float64"
    )
    model = as_error_model(error_model)
    centre, spread = (
        (x / link.channel_scale).unpack([-1]).numpy() for x in model.centre_and_spread(link)
    )
    samples = model.sample((3, 2, count), tf.constant([1, 2]), tf.float64)
    return centre + spread * values_of(samples).numpy()


def test_isotropic_errors_are_circular_gaussian():
    errors = (true_channels(None, [1e-10, 4e-10]) - H) / [1e-5, 2e-5]
    parts = np.concatenate([errors.real, errors.imag], 1).reshape(len(errors), -1) * 2**0.5
    assert_allclose(np.cov(parts.T), np.eye(12), atol=0.025)
    assert scipy.stats.kstest(parts.ravel(), "norm").pvalue > 0.01


def test_each_user_has_its_own_singular_covariance():
    errors = true_channels(dufp.CovarianceError(COVARIANCE)) - H
    covariance = np.einsum("nak,nbk->kab", errors, errors.conj()) / len(errors)
    assert_allclose(covariance, COVARIANCE, atol=0.02 * abs(COVARIANCE).max())


@pytest.mark.parametrize("gain", [None, [1e-8, 2e-8]])
def test_ageing_follows_clarkes_model(gain):
    true = true_channels(dufp.ChannelAgeing([3.0, 20.0], carrier=3e9, delay=1e-3, gain=gain))
    rho = scipy.special.j0(2 * np.pi * np.array([3.0, 20.0]) / 0.09993 * 1e-3)
    assert_allclose(true.mean(0), rho * H[0], atol=2e-6)
    level = (abs(H[0]) ** 2).mean(0) if gain is None else gain
    assert_allclose(true.var(0).mean(0), (1 - rho**2) * level, rtol=0.02)


@pytest.mark.parametrize("columns", [1, 2])
def test_residuals_are_drawn_evenly_whole_or_user_by_user(columns):
    pool = 1e-5 * reference.channels(4, 3, columns, seed=2)
    errors = true_channels(dufp.MeasuredResiduals(pool)) - H
    distance = abs(errors[:, None] - pool).max(2)
    assert distance.min(1).max() < 1e-15
    picks = distance.argmin(1)
    assert_allclose(np.bincount(picks[:, 0]) / len(picks), 0.25, atol=0.01)
    assert_allclose(np.mean(picks[:, 0] == picks[:, 1]), 0.25 if columns == 1 else 1, atol=0.01)


def test_a_distribution_is_drawn_independently_for_each_entry_and_part():
    errors = true_channels(tfd.Laplace(0.0, [1e-5, 3e-5])) - H
    parts = np.concatenate([errors.real, errors.imag], 1) / [1e-5, 3e-5]
    assert_allclose(np.corrcoef(parts.reshape(len(parts), -1).T), np.eye(12), atol=0.025)
    assert scipy.stats.kstest(parts.ravel(), "laplace").pvalue > 0.01


def test_a_distribution_of_rank_three_has_the_parts_last():
    joint = tfd.Independent(tfd.Normal(tf.zeros([3, 2, 2]), [1e-5, 3e-5]), 3)
    errors = true_channels(joint) - H
    assert_allclose([errors.real.std(), errors.imag.std()], [1e-5, 3e-5], rtol=0.01)


@pytest.mark.parametrize(
    "error_model",
    [
        dufp.CovarianceError(COVARIANCE),
        dufp.ChannelAgeing([3.0, 20.0], 3e9, 1e-3),
        dufp.MeasuredResiduals(1e-5 * FACTORS),
        tfd.TransformedDistribution(
            tfd.StudentT(3.0, 0.0, np.float32([1, 2])), tfp.bijectors.Scale(1e-5)
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_error_models_survive_saving(error_model):
    layer = dufp.UncertaintyInjection(20, error_model)
    config = json.loads(json.dumps(keras.saving.serialize_keras_object(layer)))
    loaded = keras.saving.deserialize_keras_object(config)
    assert np.array_equal(
        true_channels(loaded.error_model, count=9), true_channels(error_model, count=9)
    )


def test_robust_wsr_uses_the_error_model_in_place_of_the_variance():
    residual, V = 0.3e-4 * FACTORS[:1], reference.channels(1, 3, 2, seed=5)
    actual = dufp.robust_wsr(H, V, noise=1e-9, error_model=dufp.MeasuredResiduals(residual))
    assert_allclose(actual, reference.wsr(H + residual, V, 1e-9), rtol=1e-5)
    shifted = dufp.robust_wsr(H, V, noise=1e-9, error_model=tfd.Deterministic(1e-5))
    assert_allclose(shifted, reference.wsr(H + 1e-5 + 1e-5j, V, 1e-9), rtol=1e-5)


def test_bad_error_models_are_refused():
    with pytest.raises(ValueError, match="positive semidefinite"):
        dufp.CovarianceError(np.diag([1.0, -1.0]))
    with pytest.raises(ValueError, match="3 antennas and 2 users"):
        true_channels(dufp.CovarianceError(np.eye(4)))
    with pytest.raises(ValueError, match="3 antennas and 2 users"):
        true_channels(dufp.MeasuredResiduals(reference.channels(5, 2, 3)))
    with pytest.raises(ValueError, match=r"`error_model` must broadcast to \[L, K\]"):
        true_channels(tfd.Normal(0.0, [1.0, 1, 1]))
    with pytest.raises(ValueError, match="`speed`"):
        dufp.ChannelAgeing(-1, 3e9, 1e-3)
