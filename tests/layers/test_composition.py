"""The layers in stock Keras models."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H = reference.channels(64, 4, 3).astype("complex64")


def unfolded():
    steps = [layer for size in (1.5, 1.0) for layer in (dufp.PGDStep(size), dufp.PowerProjection())]
    return [dufp.MatchedFilter(weights=[1, 2, 3]), dufp.FPAuxUpdate(), *steps]


@pytest.mark.slow
def test_a_sequential_trains_on_channels_alone_and_survives_saving(tmp_path):
    injection = dufp.UncertaintyInjection(
        40, dufp.CovarianceError(0.1 * np.eye(4)), dufp.QuantileWSRLoss(), dufp.RobustWSR(), seed=0
    )
    model = keras.Sequential([*unfolded(), injection, dufp.Readout()])
    expected = reference.uidufp(H[0], [[1.5, 1.0]], weights=np.array([1, 2, 3]))[-1]
    assert_allclose(model(H)[0], expected, atol=1e-4)

    model.compile(optimizer=keras.optimizers.Adam(0.05))
    history = model.fit(H, batch_size=32, epochs=10, verbose=0).history
    assert history["robust_wsr"][-1] > history["robust_wsr"][0] + 0.3
    assert_allclose(history["loss"], -np.array(history["robust_wsr"]), rtol=1e-5)

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert np.array_equal(loaded(H), model(H))
    assert loaded.evaluate(H, verbose=0) == model.evaluate(H, verbose=0)


@pytest.mark.slow
def test_a_compiled_loss_trains_the_layer_in_front_under_mixed_precision(mixed_precision):
    class Phases(keras.layers.Layer):
        def build(self, shape):
            self.angles = self.add_weight(shape=(4, 1), initializer="zeros")

        def call(self, H):
            offsets = tf.constant([[0.0], [1.0], [0.0], [-1.0]])
            return H * tf.exp(tf.complex(0.0, self.angles + offsets))

    channel, front = keras.Input((4, 3), dtype="complex64"), Phases(dtype="float32")
    state = front(channel)
    for layer in unfolded():
        state = layer(state)
    rates = dufp.UncertaintyInjection(40, seed=0)(state, channel=channel)["wsr_draws"]
    model = keras.Model(channel, rates)
    model.compile(keras.optimizers.Adam(0.05), dufp.QuantileWSRLoss(), metrics=[dufp.RobustWSR()])
    model.fit(H, np.zeros(len(H)), batch_size=32, epochs=20, verbose=0)

    angles = front.angles.numpy()[:, 0]
    assert_allclose(angles - angles[0], [0, -1, 0, 1], atol=0.3)


def test_the_adaptive_layers_and_a_whole_model_are_layers_too():
    stack = keras.Sequential([dufp.RZFStart(), dufp.AdaptiveUpdate(8), dufp.Readout()])
    pretrained = dufp.AdaptiveBeamformer.pretrained()
    stack.build((None, 4, 3))
    stack.set_weights(pretrained.get_weights())
    channel = keras.Input((4, 3), dtype="complex64")
    wrapped = keras.Model(channel, pretrained(channel))
    assert_allclose(stack(H), wrapped(H), atol=1e-3)
    assert stack.compute_output_shape((None, 4, 3)) == (None, 4, 3)
