import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, covariances
from programs import run_python

H = reference.channels(32, 4, 4).astype("complex64")
CELL = {
    "user_antennas": 2,
    "streams": 1,
    "site_power": [3.0, 6.0],
    "serving": np.eye(2, dtype=bool),
}
CELL |= {"error_covariance": 0.05 * covariances(2, 4)}


@keras.saving.register_keras_serializable("tests")
class Tilt(keras.layers.Layer):
    """Reads an auxiliary variable, keeps an entry of its own, and has a loss."""

    def build(self, state_shape):
        penalty = keras.regularizers.L2(2.0)
        self.tilt = self.add_weight(
            shape=(), initializer=keras.initializers.Constant(0.1), regularizer=penalty
        )

    def call(self, state):
        V, size = state["beamformer"], self.tilt
        u = tf.reshape(tf.abs(state["u"]), [tf.shape(V)[0], 1, -1])
        size *= tf.tanh(tf.reduce_max(u, -1, keepdims=True))
        return {
            **state,
            "last": V,
            "beamformer": V + tf.complex(size, 0 * size) * state.get("last", state["channel"]),
        }


def layers(preconditioned=False, **link):
    options = {"preconditioned": preconditioned}
    stack = [dufp.MatchedFilter(**link, **options)]
    for index, size in enumerate((0.5, 0.3, 0.4, 0.2)):
        stack += [dufp.FPAuxUpdate(**options), dufp.PGDStep(size, **options)]
        stack += [Tilt(), dufp.PGDStep(size, **options)] if index > 1 else []
        stack.append(dufp.PowerProjection(**options))
    return stack


@pytest.mark.slow
@pytest.mark.parametrize(("preconditioned", "link"), [(False, {}), (True, {}), (True, CELL)])
def test_the_driver_gives_what_the_layers_give_one_by_one(preconditioned, link):
    stack = layers(preconditioned, **link)
    state = H
    for layer in stack:
        state = layer(state)
    traced = tf.function(dufp.Unfolded(stack), autograph=False)
    assert_allclose(traced(H), state["beamformer"], atol=2e-4)


@pytest.mark.slow
def test_the_loss_sums_over_the_injections_and_counts_a_layers_own_once():
    injections = [dufp.UncertaintyInjection(count, seed=0) for count in (20, 20, 40)]
    start = dufp.MatchedFilter()
    stack = [start, injections[0], dufp.FPAuxUpdate(), dufp.PGDStep(0.5), injections[1]]
    model = dufp.Unfolded([*stack, Tilt(), dufp.PowerProjection(), injections[2], dufp.Readout()])
    model.compile(jit_compile=False)
    scores = [
        np.sort(layer(start(H) | {"beamformer": V})["wsr_draws"])[
            :, layer.num_draws // 20 - 1
        ].mean()
        for layer, V in zip(injections, model.layer_beamformers(H), strict=True)
    ]
    logs = model.evaluate(H, verbose=0, return_dict=True)
    assert_allclose([logs["loss"], logs["robust_wsr"]], [0.02 - sum(scores), scores[-1]], rtol=1e-5)


@pytest.mark.slow
def test_it_trains_saves_with_shared_layers_and_solves_through_beamform(tmp_path):
    step, projection = dufp.PGDStep(0.1), dufp.PowerProjection()
    stack = [dufp.MatchedFilter(), dufp.FPAuxUpdate(), step, projection, Tilt(), step, projection]
    model = dufp.Unfolded([*stack, dufp.UncertaintyInjection(20, seed=0)])
    model.compile(keras.optimizers.Adam(0.05), jit_compile=False)
    scores = model.fit(H, epochs=15, verbose=0).history["robust_wsr"]
    assert scores[-1] > scores[0] + 0.3
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert len(loaded.trainable_weights) == 2
    assert np.array_equal(loaded(H), model(H))
    assert_allclose(
        dufp.beamform(H, 3.0, model=loaded),
        model({"channel": H, "power": np.array(3.0)}),
        atol=1e-5,
    )
    with pytest.raises(ValueError, match="must be finite"):
        model.fit(H * np.nan)


@pytest.mark.slow
def test_preconditioned_steps_train_on_a_real_cell_with_a_mask_for_each_channel():
    serving = np.random.default_rng(0).random((32, 2, 2)) < 0.8
    model = dufp.UIDUFP(1, 2, preconditioned=True, num_draws=20, seed=0, **CELL)
    model.set_weights([np.array(x) for x in (0.0, 0.0, 0.05, 0.05)])
    model.compile(keras.optimizers.Adam(0.1), jit_compile=False)
    inputs = {"channel": H, "serving": serving}
    scores = model.fit(inputs, epochs=12, verbose=0).history["robust_wsr"]
    assert scores[-1] > scores[0] + 0.3
    V = dufp.UIDUFP.from_config(model.get_config())(inputs)
    assert_feasible(V[3], CELL | {"serving": serving[3]})


def test_untrained_preconditioned_steps_come_near_wmmse_with_gains_40_db_apart():
    gains = 1e-12 * np.logspace(0, -4, 4)
    channels = reference.channels(6, 12, 4) * np.sqrt(gains)
    link = {"noise": 1e-15, "error_variance": 0.03 * gains}
    V = dufp.UIDUFP(preconditioned=True, **link)(channels)
    rival = [
        reference.wmmse(h, 10, 50, reference.rzf(h, 10, 4e-16 + 0.12 * gains), **link)
        for h in channels
    ]
    noise = 1e-15 + 10 * link["error_variance"]
    assert (
        reference.wsr(channels, V, noise).mean()
        > 0.99 * reference.wsr(channels, np.array(rival), noise).mean()
    )


def test_a_stock_model_solves_through_beamform_but_takes_no_other_link():
    model = keras.Sequential([dufp.MatchedFilter(power=3.0), dufp.Readout()])
    assert_allclose(dufp.beamform(H, 3.0, model=model), model(H), atol=1e-6)
    for link in (
        {"power": 4.0},
        {"weights": [1, 1, 1, 2]},
        {"antenna_power": 1.0},
        {"effort": "best"},
    ):
        with pytest.raises(ValueError, match=f"cannot honour `{next(iter(link))}`"):
            dufp.beamform(H, model=model, **link)
    with pytest.raises(ValueError, match="must give complex beamformers"):
        dufp.beamform(H, model=keras.Sequential([dufp.MatchedFilter(), dufp.Readout("noise")]))


def test_a_functional_model_carries_a_real_cell():
    stack = [dufp.MatchedFilter(**CELL), dufp.FPAuxUpdate(True), dufp.PGDStep(1.0, True)]
    stack.append(dufp.PowerProjection(preconditioned=True))
    model = keras.Sequential([keras.Input((4, 4), dtype="complex64"), *stack, dufp.Readout()])
    assert_allclose(model(H), dufp.Unfolded(stack)(H), atol=1e-4)


def test_a_wrong_stack_is_named():
    with pytest.raises(ValueError, match="one MatchedFilter or RZFStart"):
        dufp.Unfolded([dufp.FPAuxUpdate(), dufp.MatchedFilter()])
    with pytest.raises(ValueError, match="to `compile`"):
        dufp.Unfolded(
            [dufp.MatchedFilter(), dufp.UncertaintyInjection(loss=dufp.QuantileWSRLoss())]
        )
    with pytest.raises(ValueError, match="put FPAuxUpdate before it"):
        dufp.Unfolded([dufp.MatchedFilter(), dufp.PGDStep()])(H)
    with pytest.raises(ValueError, match="needs a preconditioned FPAuxUpdate"):
        dufp.Unfolded([dufp.MatchedFilter(), dufp.FPAuxUpdate(), dufp.PGDStep(1, True)])(H)


def test_another_back_end_fails_in_one_line():
    result = run_python("-c", "import keras_dufp", env={"KERAS_BACKEND": "torch"}, check=False)
    assert "set KERAS_BACKEND=tensorflow" in result.stderr.splitlines()[-1]
