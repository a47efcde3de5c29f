import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.models.training.data import batches

H = reference.channels(64, 4, 4).astype("complex64")
STEP_SIZES = np.array([[0.6, 0.3], [0.2, 0.4]])


def small_model(**options):
    model = dufp.UIDUFP(2, 2, **{"num_draws": 40, "seed": 0} | options)
    model.set_weights(list(STEP_SIZES.ravel()))
    return model


def layer_scores(model, statistic):
    start = dufp.MatchedFilter()(H)
    states = [start | {"beamformer": V} for V in model.layer_beamformers(H)]
    return [statistic(np.asarray(model.injection(state)["wsr_draws"])) for state in states]


@pytest.mark.slow
def test_every_layer_matches_the_reference_at_any_size():
    model = small_model(noise=0.5)
    assert_allclose(model.step_sizes, STEP_SIZES)
    for size in [(4, 4), (2, 5), (12, 4)]:
        channels = reference.channels(5, *size)
        expected = np.stack([reference.uidufp(h, STEP_SIZES, noise=0.5) for h in channels], 1)
        assert_allclose(model.layer_beamformers(channels), expected, atol=1e-4)
        assert_allclose(model.predict(channels, verbose=0), expected[-1], atol=1e-4)


def test_run_time_parameters_and_units():
    weights = np.random.default_rng(0).uniform(0.5, 2, (64, 4))
    inputs = {"channel": H * 1e-8, "power": 1e3, "noise": 1e-14, "weights": weights}
    V = small_model(error_variance=0.0).predict(inputs, verbose=0)
    assert_allclose(
        V[9] / 10, reference.uidufp(H[9], STEP_SIZES, weights=weights[9])[-1], atol=1e-4
    )


def test_the_loss_sums_the_quantiles_of_all_layers_and_the_metric_is_the_last():
    model = small_model()
    model.compile(loss=dufp.QuantileWSRLoss(0.1), jit_compile=False)
    scores = layer_scores(model, lambda draws: np.sort(draws)[:, 3].mean())
    logs = model.evaluate(H, batch_size=64, verbose=0, return_dict=True)
    assert_allclose([logs["loss"], logs["robust_wsr"]], [-sum(scores), scores[-1]], rtol=1e-5)


@pytest.mark.slow
def test_without_injection_a_compiled_step_follows_the_gradient_of_eq_18():
    def total_wsr(sizes):
        return np.mean([reference.wsr(h, reference.uidufp(h, sizes)).sum() for h in H])

    model = small_model(inject=False)
    model.compile(keras.optimizers.SGD(0.1), dufp.QuantileWSRLoss())
    assert model.jit_compile
    logs = model.train_on_batch(H, return_dict=True)
    assert_allclose(logs["loss"], -total_wsr(STEP_SIZES), rtol=1e-5)
    slopes = [reference.slope(total_wsr, STEP_SIZES, unit) for unit in np.eye(4).reshape(4, 2, 2)]
    assert_allclose((model.step_sizes - STEP_SIZES).ravel() / 0.1, slopes, atol=1e-3)


@pytest.mark.slow
def test_fit_with_callbacks_and_resuming_goes_on_as_if_never_stopped(tmp_path, capsys):
    model = dufp.UIDUFP(2, 2, num_draws=40, seed=0)
    model.compile(keras.optimizers.Adam(0.03), dufp.QuantileWSRLoss(), jit_compile=False)
    data = tf.data.Dataset.from_tensor_slices(H).batch(32, drop_remainder=True)
    callbacks = [
        keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.keras"),
        keras.callbacks.EarlyStopping("val_robust_wsr"),
    ]
    options = {"epochs": 6, "shuffle": False, "verbose": 0}
    history = model.fit(data, validation_data=H[:32], callbacks=callbacks, **options).history
    assert len(history["loss"]) == 6
    assert history["val_robust_wsr"][-1] > history["val_robust_wsr"][0] + 0.3

    resumed = keras.saving.load_model(tmp_path / "3.keras")
    resumed.fit(data, initial_epoch=3, **options)
    assert_allclose(resumed.step_sizes, model.step_sizes, rtol=1e-6)
    assert resumed.size == (4, 4)
    resumed.summary()
    assert "Trainable params: 4 " in capsys.readouterr().out


def test_each_epoch_has_every_channel_once_with_its_parameters_in_a_new_order():
    data = batches({"channel": H[:10], "power": np.arange(10)}, 4, shuffle=True)
    orders = []
    for _ in range(2):
        epoch = list(data.as_numpy_iterator())
        assert [len(batch["channel"]) for batch in epoch] == [4, 4, 2]
        assert all(np.array_equal(batch["channel"], H[batch["power"]]) for batch in epoch)
        orders.append(np.concatenate([batch["power"] for batch in epoch]).tolist())
    assert orders[0] != orders[1]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(10))


@pytest.mark.slow
def test_sample_weights_count_though_there_are_no_labels():
    model, halves = small_model(), np.full(64, 0.5)
    model.compile(keras.optimizers.SGD(0.0), jit_compile=False)
    options = {"batch_size": 64, "verbose": 0}
    full = model.evaluate(H, **options)[0]
    assert_allclose(model.evaluate(H, sample_weight=halves, **options)[0], full / 2, rtol=1e-5)
    logs = model.fit(H, sample_weight=0 * halves, validation_data=(H, None, halves), **options)
    assert logs.history["loss"] == [0]
    assert_allclose(logs.history["val_loss"], full / 2, rtol=1e-5)
    assert "val_loss" in model.fit(H, None, 32, validation_split=0.5, verbose=0).history


def test_every_layer_keeps_the_antenna_limits():
    limits = np.array([1.0, 2, 3, 4])
    model = dufp.UIDUFP.from_config(small_model(antenna_power=limits).get_config())
    loads = np.sum(abs(model.layer_beamformers(H).numpy()) ** 2, -1)
    assert_allclose(loads.max((0, 1)), limits, rtol=1e-5)


def test_mixed_precision_changes_nothing(mixed_precision):
    model = small_model(noise=1e-13, error_variance=0.0)
    V = model({"channel": H * np.float32(1e-13**0.5), "noise": np.full((64, 4), 1e-13)})
    assert_allclose(V[0], reference.uidufp(H[0], STEP_SIZES)[-1], atol=1e-4)


@pytest.mark.slow
def test_bad_channels_are_refused_before_they_reach_xla():
    model, bad = small_model(), H.copy()
    bad[5, 1, 2] = np.nan
    model.compile()
    for call in (model, model.fit, model.predict, lambda x: model.fit(H, validation_data=x)):
        with pytest.raises(ValueError, match=r"at index \(5, 1, 2\)"):
            call(bad)
    with pytest.raises(tf.errors.InvalidArgumentError, match="`H` must be finite"):
        model.predict(tf.data.Dataset.from_tensor_slices(bad).batch(8), verbose=0)
    with pytest.raises(ValueError, match=r"\[n, ..., L, K\]"):
        model.predict(H[0])
