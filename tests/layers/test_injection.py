import warnings

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.algebra import draws

NUM_DRAWS = 140


@pytest.mark.slow
@pytest.mark.parametrize("size", [(3, 4), (10, 4)])
@pytest.mark.parametrize("statistic", ["quantile", "cvar"])
def test_the_fast_gradient_is_the_plain_one(size, statistic):
    H, V = map(tf.constant, reference.channels(2, 5, *size))
    variance, weights = np.array([0.01, 0.1, 0.3, 0.05]), np.array([1, 2, 0.5, 1])
    layer = dufp.UncertaintyInjection(NUM_DRAWS, seed=3, dtype="float64")
    start = dufp.MatchedFilter(2.0, 0.7, variance, weights, dtype="float64")
    samples = draws.complex_normal((*size, NUM_DRAWS), layer.next_seed(False), tf.float64)
    errors = draws.values_of(samples) * np.sqrt(variance)

    with tf.GradientTape(persistent=True) as tape:
        tape.watch([H, V])
        rates = layer(start(H) | {"beamformer": V})["wsr_draws"]
        fast = dufp.QuantileWSRLoss(0.05, statistic, dtype="float64")(None, rates)

        received = tf.abs(tf.matmul(H[:, None] + errors, V[:, None], adjoint_a=True)) ** 2
        total = tf.reduce_sum(received, -1) + 0.7
        nats = tf.reduce_sum(
            weights * tf.math.log(total / (total - tf.linalg.diag_part(received))), -1
        )
        lowest = tf.sort(nats / np.log(2))[:, :7]
        plain = -tf.reduce_mean(lowest if statistic == "cvar" else lowest[:, -1])

    assert_allclose(fast, plain, rtol=1e-10)
    for source in (H, V):
        assert_allclose(tape.gradient(fast, source), tape.gradient(plain, source), atol=1e-10)


@pytest.mark.slow
def test_training_draws_are_fresh_and_seeded_and_evaluation_draws_are_fixed():
    state = dufp.MatchedFilter()(reference.channels(2, 4, 4))

    def three_calls(seed, training):
        layer = dufp.UncertaintyInjection(20, seed=seed)
        return np.array([layer(state, training=training)["wsr_draws"] for _ in range(3)])

    steps, scores = three_calls(1, True), three_calls(1, False)
    assert len({step.tobytes() for step in [*steps, scores[0]]}) == 4
    assert np.array_equal(steps, three_calls(1, True))
    assert not np.array_equal(steps, three_calls(2, True))
    assert np.array_equal(scores[0], scores[2])


def test_the_original_channel_can_be_scored():
    H = reference.channels(2, 4, 4)
    state = dufp.MatchedFilter(error_variance=0.0)(100 * H)
    rates = dufp.UncertaintyInjection(20)(state, channel=tf.constant(H))["wsr_draws"]
    assert_allclose(rates[:, 0], reference.wsr(H, state["beamformer"]), rtol=1e-5)


@pytest.mark.slow
def test_a_call_names_the_true_link_and_a_learned_one_is_refused():
    H, learned = reference.channels(2, 4, 4), tf.Variable(np.full(4, 30, "float32"))
    true = {"noise": 0.5, "weights": [1.0, 2, 3, 4], "error_variance": 0.0}

    def draws(**named):
        with tf.GradientTape() as tape:
            state = dufp.RZFStart()(H, **dict.fromkeys(true, learned))
            rates = dufp.UncertaintyInjection(20)(state, channel=H, **named)["wsr_draws"]
        tape.gradient(rates, learned)
        return rates[:, 0], state["beamformer"]

    with warnings.catch_warnings(action="error"):
        rates, V = draws(**true)
    assert_allclose(rates, reference.wsr(H, V, 0.5, np.array(true["weights"])), rtol=1e-5)
    for name in true:
        with pytest.raises(ValueError, match=f"learned `{name}`"):
            draws(**true | {name: None})
