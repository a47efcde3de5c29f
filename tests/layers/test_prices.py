"""The paper's layers on the user's own problem."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H = reference.channels(32, 4, 3).astype("complex64")
LINK = {"objective": "energy_efficiency", "circuit_power": 1.0, "min_rate": [1.0, 0.5, 0]}
LINK |= {"error_variance": 0.02}


def stack(*between, rounds=2, **link):
    layers = [dufp.MatchedFilter(preconditioned=True, **link)]
    for _ in range(rounds):
        steps = [dufp.PGDStep(preconditioned=True) for _ in range(3)]
        layers += [dufp.FPAuxUpdate(True), *between, *steps, dufp.PowerProjection(None, True)]
    return layers


class Favour(keras.layers.Layer):
    def __init__(self, factors):
        super().__init__()
        self.factors = np.float32(factors)

    def call(self, state):
        return {**state, "prices": state["prices"] * self.factors}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The floors are out of reach")
def test_fit_trains_on_the_objective_and_the_floors_and_reports_them():
    model = dufp.UIDUFP(6, 3, preconditioned=True, num_draws=400, seed=0, **LINK)
    model.compile(keras.optimizers.Adam(3e-3))
    logs = model.fit(H, batch_size=32, epochs=30, verbose=0).history
    assert np.mean(logs["loss"][-5:]) < np.mean(logs["loss"][:5])
    assert model.stack[1].price_step.numpy() != 1
    ours, best = (dufp.assess(H, V, **LINK) for V in (model(H), dufp.beamform(H, **LINK)))
    assert np.mean(ours.objective) > 0.97 * best.objective.mean()
    assert np.mean(ours.rates[:, :2] > 0.95 * np.array([1, 0.5])) > 0.9
    assert_allclose(logs["objective"][-1], np.mean(ours.objective), 0.02)
    assert_allclose(logs["power"][-1], np.mean(ours.power), 0.02)
    assert 0.85 < logs["floors_met"][-1] <= 1


def test_a_layer_of_the_users_can_change_the_prices():
    link = {"objective": "proportional_fair"}
    plain, same, changed = (
        dufp.rates(H[:4], dufp.Unfolded(stack(*x, **link))(H[:4]))
        for x in ([], [Favour([1, 1, 1])], [Favour([2, 1, 1])])
    )
    assert_allclose(same, plain, atol=1e-3)
    assert np.all(changed[:, 0] > plain[:, 0] + 0.1)


def test_a_stock_model_gives_the_beams_of_ours_and_draws_the_objective():
    link = LINK | {"common_stream": True, "probes": np.ones((1, 4, 4)), "probe_cap": 0.5}
    layers = stack(**link)
    stock = keras.Sequential([keras.Input((4, 3), dtype="complex64"), *layers])
    state = stock(H[:4])
    assert_allclose(state["beamformer"], dufp.Unfolded(layers)(H[:4]), atol=1e-3)
    assert (np.linalg.norm(np.sum(state["beamformer"], 1), axis=-1) ** 2 < 0.5001).all()

    link = {"objective": "energy_efficiency", "circuit_power": 2.0, "error_variance": 0.0}
    state = dufp.UncertaintyInjection(20)(dufp.RZFStart(**link)(H))
    V = state["beamformer"].numpy()
    assert_allclose(
        state["objective_draws"][:, 0], reference.wsr(H, V) / (reference.power(V) + 2), 1e-4
    )


def test_the_steps_know_of_max_rate_unless_their_weights_were_stored_without_prices(tmp_path):
    X = H[:8] * np.float32([3, 0.5, 0.5])
    old, new = (
        dufp.UIDUFP(6, 3, preconditioned=True, max_rate=2.0, priced=x) for x in (False, True)
    )
    V = old(X)
    told, ignored = (np.mean(dufp.wsr(X, x, max_rate=2.0)) for x in (new(X), V))
    assert told > 1.1 * ignored
    old.save_weights(tmp_path / "old.weights.h5")
    new.load_weights(tmp_path / "old.weights.h5")
    assert_allclose(new(X), V)


def test_a_loop_of_ones_own_has_the_loss_and_the_gradient_of_fit():
    fitted, by_hand = (dufp.UIDUFP(2, 1, num_draws=20, seed=1) for _ in range(2))
    for model in (fitted, by_hand):
        model.compile(keras.optimizers.SGD(0.1), run_eagerly=True)
    logs = fitted.fit(H, batch_size=32, shuffle=False, verbose=0).history
    with tf.GradientTape() as tape:
        loss = by_hand.compute_loss(H, None, by_hand(H, training=True))
    by_hand.optimizer.apply(
        tape.gradient(loss, by_hand.trainable_weights), by_hand.trainable_weights
    )
    assert_allclose(loss, logs["loss"][0], 1e-5)
    assert_allclose(by_hand.step_sizes, fitted.step_sizes, 1e-4)


def test_a_models_own_call_is_what_is_trained_and_solved():
    class Quiet(dufp.UIDUFP):
        def call(self, inputs, training=False):
            return 0.1 * super().call(inputs, training)

    model = Quiet(1, 1, error_variance=0.0, num_draws=20)
    model.compile(run_eagerly=True)
    loss = model.evaluate(H, verbose=0, return_dict=True)["loss"]
    assert_allclose(loss, -reference.wsr(H, model(H)).mean(), 1e-4)
    assert_allclose(dufp.beamform(H, model=model), model(H), atol=1e-5)


def test_layers_follow_a_float64_policy_and_beamform_keeps_its_own():
    keras.config.set_dtype_policy("float64")
    try:
        assert (
            dufp.ToComplex()(np.ones((1, 2))).dtype == dufp.UIDUFP(1, 1)(H).dtype == tf.complex128
        )
        assert dufp.Beamform().compute_dtype == "complex128"
    finally:
        keras.config.set_dtype_policy("float32")


def test_beamform_knows_the_aim_of_a_models_own_solver():
    layer = dufp.Beamform(objective="max_min", effort="fast")
    model = keras.Sequential([keras.Input((4, 3), dtype="complex64"), layer])
    V = dufp.beamform(H[:1], model=model, objective="max_min", effort="fast")
    assert_allclose(V, model(H[:1]), atol=1e-3)
    for aim in ({"objective": "sum"}, {"effort": "default"}):
        with pytest.raises(ValueError, match="was not made with"):
            dufp.beamform(H, model=model, **aim)
