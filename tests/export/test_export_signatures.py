"""Models that take or give something other than channels and beamformers."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from export_support import SUFFIXES, stack_of
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.export import lowering
from keras_dufp.export.subject import Subject
from keras_dufp.export.trials import trials

rng = np.random.default_rng(0)


class Decode(keras.layers.Layer):
    def call(self, x):
        return tf.complex(*tf.unstack(tf.reshape(x, [-1, 2, 2, 2]), axis=-1))


class Surface(keras.layers.Layer):
    """It gives the channel that it makes, and its phases, which have no batch axis."""

    def build(self, shape):
        self.phases = self.add_weight(shape=(shape[1], 1), initializer="random_normal")

    def call(self, H):
        turned = H * tf.exp(tf.complex(0.0, self.phases))
        return turned[:, :2] + turned[:, 2:], tf.identity(self.phases)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_pilots_and_bits_in_and_beams_and_phases_out(suffix, tmp_path, in_process):
    Y = keras.Input((4, 2), dtype="complex64", name="Y")
    bits = keras.Input((3,), dtype="int32", name="bits")
    heard, phases = Surface()(Y)
    told = Decode()(keras.layers.Dense(8)(keras.ops.cast(bits, "float32")))
    V = dufp.UIDUFP(1, 1)(heard + told)
    model = keras.Model([Y, bits], {"V": V, "phases": phases, "ones": keras.ops.sum(bits, 1)})
    dufp.export_model(model, path := tmp_path / f"m{suffix}", jit_compile=False)

    Y, bits = reference.channels(5, 4, 2).astype("complex64"), rng.integers(2, size=(5, 3))
    expected = model([Y, bits])
    feed = {"Y_real": Y.real.copy(), "Y_imag": Y.imag.copy(), "bits": bits.astype("int32")}
    parts = {name: np.asarray(x) for name, x in run_exports.run_real(path, feed).items()}
    assert parts.keys() == {"V_real", "V_imag", "phases", "ones"}
    assert_allclose(parts["V_real"] + 1j * parts["V_imag"], expected["V"], atol=1e-4)
    assert_allclose(parts["phases"], expected["phases"])
    assert parts["ones"].dtype == "int32" and (parts["ones"] == bits.sum(1)).all()
    if not suffix:
        served = tf.saved_model.load(path).serve(Y, bits=feed["bits"])
        assert_allclose(served["V"], expected["V"], atol=1e-4)


def pair(x):
    return [x, keras.ops.abs(x)]


@pytest.mark.parametrize(
    ("shape", "dtype", "name", "function", "names"),
    [
        ((2, 2), "complex64", "H", lambda x: x + x, "channel beamformer"),
        ((4, 2), "complex64", None, lambda x: x[:, :2], "channel beamformer"),
        ((4, 2), "complex64", "pilots", lambda x: x[:, :2], "pilots beamformer"),
        ((8,), "float32", None, Decode(), "input beamformer"),
        ((8,), "float64", "my bits", lambda x: x + x, "my_bits output"),
        ((8,), "float32", "lambda", pair, "x_lambda output_0 output_1"),
        ((8,), "float32", None, lambda x: {"a": pair(x)}, "input a_0 a_1"),
    ],
)
def test_the_names(shape, dtype, name, function, names):
    x = keras.Input(shape, dtype=dtype, name=name)
    subject = Subject(keras.Model(x, function(x)))
    assert [*subject.inputs, *subject.outputs] == names.split()


def carrier(**link):
    return dufp.AdaptiveBeamformer(1, 4, bands_per_precoder=2, **link)


def test_each_band_has_its_own_parameters_unless_they_are_shared():
    model = carrier(error_covariance=np.eye(4)[None, None])
    for shared, bands in [((), 6), (["error_covariance"], 1), ("error_covariance", 1)]:
        specs = Subject(model, 4, 2, 6, shared_by_bands=shared).inputs
        assert specs["error_covariance"].shape[1:] == (bands, 2, 4, 4)
        assert specs["noise"].shape[1:] == (6, 2)


EACH_BAND = {"channel": np.ones((1, 6, 4, 2), "complex64"), "noise": np.ones((1, 6, 2))}


@pytest.mark.parametrize(
    ("make", "options", "shared", "message"),
    [
        (lambda: dufp.UIDUFP(1, 1), {}, ["noise"], "for a model with `bands_per_precoder`"),
        (carrier, {"bands": 6}, ["channel"], "must name link parameters.*'channel'"),
        (carrier, {"bands": 6}, True, "must name link parameters.*True"),
        (lambda: carrier(noise=np.ones((6, 2))), {"bands": 6}, ["noise"], "a value for each band"),
        (carrier, {"example": EACH_BAND}, ["noise"], "a value for each band"),
    ],
)
def test_what_bands_cannot_share_is_refused(make, options, shared, message):
    with pytest.raises(ValueError, match=message):
        Subject(make(), 4, 2, shared_by_bands=shared, **options)


@pytest.mark.parametrize(("sizes", "count"), [((4, 2, 6), 12), ((64, 16, 273), 2)])
def test_large_carriers_are_checked_on_fewer_items(sizes, count):
    assert len(next(trials(Subject(carrier(), *sizes), rng))["channel"]) == count


class Logarithm(keras.Model):
    """It declares no inputs, and is finite only above 10."""

    def call(self, x):
        return tf.math.log(x["level"] - 10)


def test_an_example_gives_the_sizes_and_the_values_to_check(tmp_path, in_process):
    example = {"level": rng.uniform(12, 20, (2, 3))}
    dufp.export_model(Logarithm(), path := tmp_path / "m.onnx", example=example)
    found = run_exports.run_real(path, {"level": np.full((1, 3), 12, "float32")})
    assert_allclose(found["output"], np.log([[2, 2, 2]]), rtol=1e-6)


def test_a_model_of_positive_inputs_is_checked_on_such(tmp_path, in_process):
    x = keras.Input((9,))
    dufp.export_model(keras.Model(x, keras.ops.sqrt(x)), path := tmp_path / "m.onnx")
    found = run_exports.run_real(path, {"input": np.full((1, 9), 4, "float32")})
    assert_allclose(found["output"], 2)


def test_a_mistake_in_any_output_is_caught(tmp_path, in_process, monkeypatch):
    model = stack_of(tf.negative)
    model = keras.Model(model.inputs[0], {"V": model.outputs[0], "gain": abs(model.outputs[0])})
    monkeypatch.setitem(lowering._FORMULAS, "ComplexAbs", lambda z: tf.abs(z.real))
    with pytest.raises(ValueError, match="values of `gain` differ"):
        dufp.export_model(model, tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((None,), {}, "Give an `example`"),
        ((8,), {"antennas": 3}, "takes no channel"),
        ((8,), {"example": np.ones((2, 7))}, r"must be like float32 \[None, 8\]"),
        ((8,), {"example": np.ones((2, 8), complex)}, "Received: complex128"),
        ((8,), {"example": np.ones((0, 8))}, "must be a batch"),
    ],
)
def test_unclear_sizes_are_refused(shape, options, message, tmp_path):
    x = keras.Input(shape)
    with pytest.raises(ValueError, match=message):
        dufp.export_model(keras.Model(x, Decode()(x)), tmp_path / "m", **options)
