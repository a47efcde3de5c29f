import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H, V = reference.channels(2, 6, 4, 3)
NOISE, WEIGHTS = np.array([1, 2, 0.5]), np.array([0.5, 1, 2])
RATES = np.stack([reference.wsr(H, V, NOISE, one) for one in np.eye(3)], -1)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("sum", RATES @ WEIGHTS),
        ("proportional_fair", np.log(RATES) @ WEIGHTS),
        ("max_min", (RATES / WEIGHTS).min(-1)),
    ],
)
def test_it_is_minus_the_objective_in_any_units(objective, expected):
    loss = dufp.RateLoss(1e-14 * NOISE, WEIGHTS, objective=objective, reduction="none")
    assert_allclose(loss(1e-7 * H, V), -expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore:`V` does not keep")
def test_on_a_carrier_each_band_has_its_own_beamformer_and_rates_are_capped_and_averaged():
    loss = dufp.RateLoss(NOISE, objective="max_min", bands_per_precoder=2, max_rate=0.5)
    means = np.minimum(RATES, 0.5).reshape(2, 3, 3).mean(1)
    carriers = H.reshape(2, 3, 4, 3), V.reshape(2, 3, 4, 3)
    assert_allclose(loss(*carriers, np.array([1.0, 3])), -means.min(-1) @ [1, 3] / 2, rtol=1e-5)
    assert_allclose(dufp.rates(*carriers, NOISE, bands_per_precoder=2, max_rate=0.5), means)


def test_with_an_error_it_is_the_quantile_about_the_true_channel():
    options = {"error_variance": 0.1, "gamma": 0.2, "num_draws": 4000, "reduction": "none"}
    loss = dufp.RateLoss(NOISE, WEIGHTS, **options)
    true = H + 0.1**0.5 * reference.channels(4000, *H.shape, seed=1)
    assert_allclose(np.mean(reference.wsr(true, V, NOISE, WEIGHTS) < -loss(H, V)), 0.2, atol=0.015)
    assert np.array_equal(loss(H, V), loss(H, V))
    assert not np.isin(loss(H[::-1], V[::-1]), loss(H, V)).any()


def test_what_is_no_channel_or_beamformer_is_named():
    with pytest.raises(ValueError, match="needs complex beamformers"):
        dufp.RateLoss()(H, V.real)
    with pytest.raises(ValueError, match="shape of H"):
        dufp.RateLoss()(H, V[:, :2])
    model = keras.Sequential([dufp.MatchedFilter(), dufp.Readout()])
    model.compile(loss=lambda h, v: -dufp.wsr(h, v))
    with pytest.raises(ValueError, match="plain loss function to real, so use `RateLoss`"):
        model.evaluate(H, H, verbose=0)


def test_a_subclass_computes_its_own_call():
    class Penalised(dufp.RateLoss):
        def call(self, y_true, y_pred):
            return super().call(y_true, y_pred) + 100.0

    assert_allclose(Penalised(NOISE)(H, V), 100 - RATES.sum(-1).mean(), rtol=1e-5)
    model = dufp.Unfolded([dufp.MatchedFilter(noise=NOISE)])
    model.compile(loss=Penalised(), run_eagerly=True)
    expected = 100 - reference.wsr(H, model(H), NOISE).mean()
    assert_allclose(model.evaluate(H, H, verbose=0), expected, rtol=1e-5)


def test_weights_and_masks_may_be_for_each_time_step():
    steps, values = (H.reshape(2, 3, 4, 3), V.reshape(2, 3, 4, 3)), RATES.sum(-1).reshape(2, 3)
    weights = np.float32([[0, 1, 2], [0, 0, 1]])
    draws, metric = values[..., None] + np.arange(20), dufp.RobustWSR()
    for loss, inputs in (dufp.RateLoss(NOISE), steps), (dufp.QuantileWSRLoss(), (None, draws)):
        assert_allclose(loss(*inputs, weights), -(values * weights).mean(), rtol=1e-5)
    metric.update_state(None, draws, weights)
    assert_allclose(metric.result(), np.average(values, weights=weights), rtol=1e-5)

    masking, is_sent = keras.layers.Masking(), weights[..., None] > 0
    parts = keras.layers.Identity()(masking(np.float32(is_sent) * np.ones((2, 3, 2))))
    assert_allclose(dufp.ToComplex()(parts)._keras_mask, weights > 0)
    masked = keras.ops.convert_to_tensor(steps[1])
    masked._keras_mask = keras.ops.convert_to_tensor(weights > 0)
    assert_allclose(dufp.RateLoss(NOISE)(steps[0], masked), -values[weights > 0].mean(), rtol=1e-5)


def test_floors_add_a_penalty_and_least_power_is_the_logarithm_of_the_power():
    met, missed = (
        dufp.RateLoss(NOISE, objective="least_power", min_rate=x * RATES, reduction="none")(H, V)
        for x in (0.9, 1.1)
    )
    assert_allclose(met, np.log(reference.power(V)), rtol=1e-5)
    assert np.all(missed > met + 0.3)


def test_it_runs_in_a_plain_function():
    loss = tf.function(dufp.RateLoss(NOISE), autograph=False)
    assert_allclose(loss(tf.constant(H), tf.constant(V)), -RATES.sum(-1).mean(), rtol=1e-5)
