import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import keras_dufp as dufp

RANKS = np.random.default_rng(0).permutation(np.arange(1, 1001, dtype="float32"))[None]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 50),
        ({"gamma": 0.0501}, 51),
        ({"gamma": 0.001}, 1),
        ({"gamma": 0.9999}, 1000),
        ({"window": 3}, 50),
        ({"statistic": "cvar"}, 25.5),
        ({"statistic": "mean"}, 500.5),
        ({"relative": True}, np.log(50.01)),
    ],
)
def test_statistics_of_1_to_1000(options, expected):
    loss = keras.losses.get(keras.losses.serialize(dufp.QuantileWSRLoss(**options)))
    assert_allclose(loss(None, RANKS), -expected, rtol=1e-6)


def test_rounding_does_not_move_the_rank():
    assert dufp.QuantileWSRLoss(0.07)(None, np.arange(1.0, 101)[None]) == -7


TIED_OR_NOT = st.sampled_from([0.0, 1.0, 1 + 2**-23]) | st.floats(2**-20, 64, width=32)


@given(arrays("float32", (3, 20), elements=TIED_OR_NOT))
def test_quantile_and_cvar_match_sorting_and_their_gradients_sum_to_one(values):
    ordered, draws = np.sort(values), tf.constant(values)
    for statistic, expected in {"quantile": ordered[:, 4], "cvar": ordered[:, :5].mean(1)}.items():
        with tf.GradientTape() as tape:
            tape.watch(draws)
            loss = dufp.QuantileWSRLoss(0.25, statistic, reduction="none")(None, draws)
        gradient = tape.gradient(loss, draws).numpy()
        assert_allclose(-loss, expected, rtol=0 if statistic == "quantile" else 1e-5)
        assert_allclose(gradient.sum(1), -1, rtol=1e-5)
        assert not gradient[values > ordered[:, 4:5]].any()


def test_the_metric_is_the_weighted_mean_of_the_quantiles():
    metric = dufp.RobustWSR()
    metric.update_state(None, np.concatenate([RANKS, 2 * RANKS]), sample_weight=np.array([3.0, 1]))
    assert_allclose(metric.result(), (3 * 50 + 100) / 4)


def test_beamformers_are_refused_as_predictions():
    with pytest.raises(ValueError, match="UncertaintyInjection"):
        dufp.QuantileWSRLoss()(None, tf.zeros([2, 4, 40], tf.complex64))
