"""Which channel and link our models are scored on."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H, ERROR = reference.channels(2, 8, 4, 2).astype("complex64")
TRUE, WEIGHTS = H + 0.5 * ERROR, np.linspace(0.5, 2, 8, dtype="float32")
EAGER = {"run_eagerly": True}


class Front(keras.layers.Layer):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def call(self, x):
        return self.function(x)


def fold(x):
    return x[:, :2] + x[:, 2:]


def model_of(front, score_on, **link):
    start = dufp.MatchedFilter(noise=0.5, error_variance=0.0, **link)
    return dufp.Unfolded([Front(front), start, dufp.UncertaintyInjection(20)], score_on=score_on)


def loss_of(model, *data, loss=None, **options):
    model.compile(loss=loss, **EAGER)
    return model.evaluate(*data, verbose=0, return_dict=True, **options)["loss"]


@pytest.mark.parametrize(("score_on", "scored"), [("start", H + ERROR), ("input", H)])
@pytest.mark.parametrize("loss", [None, dufp.RateLoss()])
def test_the_chosen_channel_is_scored_and_never_a_learned_link(score_on, scored, loss):
    def front(x):
        return {"channel": x + ERROR, "weights": tf.constant([30.0, 0]), "noise": tf.constant(1e-3)}

    model = model_of(front, score_on)
    V = model(H).numpy()
    assert not V[..., 1].any()
    assert_allclose(loss_of(model, H, loss=loss), -reference.wsr(scored, V, 0.5).mean(), rtol=1e-5)


def test_layers_before_the_start_may_change_the_number_of_antennas():
    model = model_of(fold, "start", antenna_power=[1.0, 2])
    assert model(keras.Input((4, 2), dtype="complex64")).shape == (None, 2, 2)
    assert model.compute_output_shape(H.shape) == (8, 2, 2)
    expected = -reference.wsr(fold(H), model(H), 2.0).mean()
    assert_allclose(loss_of(model, {"channel": H, "noise": 2.0}), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="score_on='start'"):
        loss_of(model_of(fold, "input"), H)


def test_no_choice_is_refused_but_an_early_config_is_scored_on_its_input():
    with pytest.raises(ValueError, match="score_on='start'"):
        model_of(fold, None)
    layers = [keras.layers.Identity(), dufp.MatchedFilter()]
    config = dufp.Unfolded(layers, score_on="start").get_config()
    del config["score_on"]
    assert dufp.Unfolded.from_config(config).score_on == "input"


@pytest.mark.slow
def test_rate_loss_reads_the_labels_with_the_models_link_on_every_route():
    model = dufp.UIDUFP(2, 1, noise=0.5, weights=[1, 3])
    rates = reference.wsr(TRUE, model.layer_beamformers(H), 0.5, np.array([1, 3])).sum(0)
    expected = -np.mean(rates * WEIGHTS)
    model.compile(keras.optimizers.SGD(0.0), dufp.RateLoss(), jit_compile=False)
    data = (H, TRUE, WEIGHTS)
    logs = model.fit(H, TRUE, sample_weight=WEIGHTS, validation_data=data, verbose=0).history
    dataset = tf.data.Dataset.from_tensor_slices(data).batch(8)
    found = [*logs["loss"], *logs["val_loss"], model.evaluate(dataset, verbose=0)]
    assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="`y` must be finite"):
        model.fit(H, TRUE * np.nan)


@pytest.mark.slow
def test_training_on_true_channels_under_xla_undoes_a_calibration_error():
    keras.utils.set_random_seed(0)
    true = reference.channels(256, 2, 2).astype("complex64")
    estimates = true * np.array([[1], [1j]], "complex64")
    shape = (2, 2, 2)
    dense = [keras.layers.Flatten(), keras.layers.Dense(8, kernel_initializer="identity")]
    dense.append(keras.layers.Reshape(shape))
    model = dufp.Unfolded(
        [dufp.ToReal(), *dense, dufp.ToComplex(), dufp.RZFStart(error_variance=0.05)],
        score_on="input",
    )
    model.compile(keras.optimizers.Adam(0.03), dufp.RateLoss(error_variance=0.01, num_draws=20))
    before = reference.wsr(true, model(estimates)).mean()
    model.fit(estimates, true, epochs=40, verbose=0)
    informed = reference.wsr(true, dufp.RZFStart(error_variance=0.05)(true)["beamformer"]).mean()
    assert reference.wsr(true, model(estimates)).mean() > 0.95 * informed > before


@pytest.mark.slow
def test_another_loss_refuses_true_channels_but_not_the_input_again():
    model = dufp.UIDUFP(1, 1, num_draws=20)
    model.compile(**EAGER)
    routes = [
        lambda y: model.fit(H, y, verbose=0),
        lambda y: model.fit(H, validation_data=({"channel": H}, y), verbose=0),
        lambda y: model.evaluate(tf.data.Dataset.from_tensors((H, y)), verbose=0),
        lambda y: model.evaluate(((H, y) for _ in range(1)), steps=1, verbose=0),
        lambda y: model.train_on_batch(H, y),
    ]
    for route in routes:
        with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match="`RateLoss`"):
            route(TRUE)
        route(H.astype(complex))


def test_a_dataset_may_have_sample_weights_and_no_labels():
    model = dufp.UIDUFP(1, 1, num_draws=20)
    dataset = tf.data.Dataset.from_tensor_slices((H, None, WEIGHTS)).batch(8)
    assert_allclose(loss_of(model, dataset), loss_of(model, H, sample_weight=WEIGHTS), rtol=1e-6)
