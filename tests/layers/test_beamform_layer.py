"""The solver inside stock Keras models."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.models import beamform_layer

H = reference.channels(8, 4, 2).astype("complex64")


@pytest.mark.slow
@pytest.mark.parametrize("link", [{"power": 3.0, "weights": [1, 2]}, {"antenna_power": 0.5}])
def test_it_is_beamform_with_keywords_in_the_constructor_the_call_or_a_dict(link):
    expected = dufp.beamform(H, noise=0.5, effort="fast", **link)
    layer = dufp.Beamform(noise=0.5, effort="fast")
    assert_allclose(dufp.Beamform(noise=0.5, effort="fast", **link)(H), expected, atol=2e-3)
    assert_allclose(layer(H, **link), expected, atol=2e-3)
    assert_allclose(layer({"channel": H} | link), expected, atol=2e-3)
    assert_allclose(dufp.Unfolded([layer])(H, **link), expected, atol=2e-3)


def test_the_gradient_reaches_the_channel_and_the_link_parameters():
    layer = dufp.Beamform(effort="fast", dtype="float64")
    values = {"inputs": H.astype(complex), "weights": np.array([1.0, 2]), "noise": np.array(0.7)}

    def rate(**given):
        return -dufp.RateLoss(dtype="float64")(H, layer(**values | given, power=4.0))

    tensors = {name: tf.constant(x) for name, x in values.items()}
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        value = rate(**tensors)
    for name, gradient in tape.gradient(value, tensors).items():
        direction = np.flip(values[name]) - 0.2
        slope = reference.slope(lambda x, name=name: rate(**{name: x}), values[name], direction)
        assert_allclose(np.vdot(gradient, direction).real, slope, rtol=1e-4)


@pytest.mark.slow
def test_a_sequential_learns_the_channel_from_pilots_under_xla_and_is_saved(tmp_path, monkeypatch):
    keras.utils.set_random_seed(0)
    true = reference.channels(256, 2, 2, seed=1).astype("complex64")
    pilots = (
        dufp.ToReal()(true).numpy().reshape(-1, 8) @ np.linalg.qr(true.real[:16].reshape(8, 8))[0]
    )
    decoder = [keras.Input((8,)), keras.layers.Dense(8), keras.layers.Reshape((2, 2, 2))]
    model = keras.Sequential([*decoder, dufp.ToComplex(), dufp.Beamform(effort="fast")])
    model.trainable = True
    assert len(model.trainable_weights) == 2
    model.compile(keras.optimizers.Adam(0.03, global_clipnorm=1), dufp.RateLoss(), jit_compile=True)
    model.fit(pilots, true, epochs=40, verbose=0)
    V = model(pilots)
    informed = reference.wsr(true, dufp.Beamform(effort="fast")(true)).mean()
    assert reference.wsr(true, V).mean() > 0.95 * informed

    # A later release may ship other weights.
    model.save(tmp_path / "m.keras")
    shipped = beamform_layer.shipped_kernels
    monkeypatch.setattr(
        beamform_layer, "shipped_kernels", lambda *x: {k: 0 * v for k, v in shipped(*x).items()}
    )
    assert np.array_equal(keras.saving.load_model(tmp_path / "m.keras")(pilots), V)


def test_a_functional_model_mixes_learned_and_plain_keywords(tmp_path):
    channel = keras.Input((4, 2), dtype="complex64")
    learned = keras.layers.Dense(2, "sigmoid")(keras.layers.Flatten()(dufp.ToReal()(channel)))
    beams = dufp.Beamform(effort="fast")(channel, weights=learned, power=3.0, noise=[1.0, 2])
    simple = dufp.UIDUFP(1, 1)(channel, weights=learned, power=3.0)
    keras.Model(channel, [learned, beams, simple]).save(tmp_path / "m.keras")
    weights, V, W = keras.saving.load_model(tmp_path / "m.keras")(H)
    assert_allclose(V, dufp.Beamform(3.0, [1.0, 2], None, weights, effort="fast")(H), atol=1e-5)
    assert_allclose(W, dufp.UIDUFP(1, 1, 3.0, weights=weights)(H), atol=1e-5)


def test_to_real_and_to_complex_undo_each_other_under_mixed_precision(mixed_precision):
    parts = keras.Sequential([dufp.ToReal()])(H)
    assert np.array_equal(parts, np.stack([H.real, H.imag], -1))
    assert np.array_equal(dufp.ToComplex()(parts), H)
    assert dufp.ToComplex()(tf.cast(parts, tf.float16)).dtype == tf.complex64


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dufp.ToComplex()(H.real[..., :1]), "last axis of 2"),
        (lambda: dufp.ToReal()(keras.Input((4, 2))), "needs complex"),
        (lambda: dufp.Beamform()(keras.Input((4, 2))), "ToComplex"),
        (lambda: dufp.beamform(keras.Input((4, 2), dtype="complex64")), "layer `Beamform`"),
        (lambda: dufp.Beamform()(keras.Input((4, 2), dtype="complex64"), power=-1), "positive"),
        (lambda: dufp.UIDUFP(1, 1)(H, user_antennas=2), "go to the constructor"),
        (lambda: dufp.UncertaintyInjection(20)(dufp.UIDUFP(1, 1)(H), channel=H), "`RateLoss`"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize("kind", [tf.Variable, keras.Variable, lambda x: [tf.Variable(x[0]), 1.0]])
def test_a_variable_is_refused_where_it_would_be_copied(kind):
    makers = [dufp.Beamform, dufp.RZFStart, dufp.UIDUFP, dufp.DLUI, dufp.RateLoss]
    for make in (*(lambda x, make=make: make(noise=x) for make in makers), dufp.PowerProjection):
        with pytest.raises(ValueError, match="cannot be a variable"):
            make(kind(np.ones(2, "float32")))


def test_a_list_of_variables_keeps_its_gradient():
    weight = tf.Variable(2.0)
    with tf.GradientTape() as tape:
        rate = dufp.RateLoss()(H, dufp.MatchedFilter()(H, power=[weight] * 8)["beamformer"])
    assert tape.gradient(rate, weight) < 0


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "link"), [("", {"bands_per_precoder": 2}), (".onnx", {})])
def test_a_model_of_the_users_is_exported_with_it(suffix, link, tmp_path, in_process):
    shape = (2, 2, 2) if link else (2, 2)
    layers = [keras.layers.Dense(2 * np.prod(shape).item()), keras.layers.Reshape((*shape, 2))]
    solver = dufp.Beamform(effort="fast", **link)
    model = keras.Sequential([keras.Input((3,), name="pilots"), *layers, dufp.ToComplex(), solver])
    dufp.export_model(model, path := tmp_path / f"m{suffix}", jit_compile=False)
    pilots = np.random.default_rng(0).normal(size=(5, 3)).astype("float32")
    V = run_exports.as_complex(run_exports.run_real(path, {"pilots": pilots}))
    assert_allclose(V, model(pilots), atol=2e-3)
