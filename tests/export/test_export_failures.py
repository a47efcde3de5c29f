"""No wrong export is left in place, and each error is one short line."""

import logging
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from export_support import Apply, stack_of

import keras_dufp as dufp
from keras_dufp.export import child, lowering, workarounds

T = tf.linalg.matrix_transpose


def refusal(model, path, **options):
    with pytest.raises(ValueError) as caught:
        dufp.export_model(model, path, **options)
    message = str(caught.value)
    assert "\n" not in message and len(message) < 300
    return message


def inverse(H):
    return H @ tf.linalg.inv(H[:, :3])


def singular_values(H):
    return H * tf.cast(tf.linalg.svd(tf.math.real(H), compute_uv=False), H.dtype)[:, None]


def through_numpy(H):
    return tf.ensure_shape(tf.numpy_function(np.sin, [H], H.dtype), H.shape)


def through_strings(H):
    return tf.cast(tf.strings.to_number(tf.strings.as_string(tf.math.real(H))), H.dtype)


@pytest.mark.parametrize(
    ("function", "name", "cause"),
    [
        (inverse, "m.onnx", "no complex MatrixInverse"),
        (tf.function(inverse), "m.tflite", "no complex MatrixInverse"),
        (singular_values, "m.onnx", "no Svd"),
        (singular_values, "m.tflite", "no Svd"),
        (through_numpy, "m", "calls Python"),
        (through_strings, "m", "jit_compile=False"),
    ],
)
def test_the_error_names_the_layer(function, name, cause, tmp_path, in_process, caplog):
    caplog.set_level(logging.CRITICAL, "tf2onnx")  # As the command sets it.
    message = refusal(stack_of(tf.negative, function, tf.negative), tmp_path / name)
    assert "the layer 'step_1' (Apply)" in message and cause in message
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_prediction_is_refused_by_name(tmp_path):
    model = stack_of(lambda H: dufp.predict_channel(tf.stack([H] * 3, 1)[:, :, None])[0][:, 0])
    for name in ("m.c", "m.onnx", "m.tflite"):
        message = refusal(model, tmp_path / name)
        assert "'step' (Apply)" in message and "`predict_channel` exports only as" in message


@pytest.mark.parametrize("name", ["m.c", "m.onnx"])
def test_the_error_tells_a_second_call_from_a_layer_of_that_name(name, tmp_path):
    x = keras.Input((4, 3), dtype="complex64")
    twice, other = Apply(tf.negative, name="step"), Apply(inverse, name="step_1")
    assert "'step_1'" in refusal(keras.Model(x, other(twice(twice(x)))), tmp_path / name)
    twice.function, other.function = inverse, tf.negative
    assert "'step'" in refusal(keras.Model(x, other(twice(twice(x)))), tmp_path / name)


def test_a_converters_real_mistake_is_caught(tmp_path, in_process, monkeypatch):
    model = stack_of(lambda H: tf.cast(T(2 / T(tf.abs(H) + 1) + T(tf.math.imag(H))), H.dtype))
    monkeypatch.delitem(workarounds._RULES, "RealDiv")
    path = tmp_path / "m.tflite"
    path.write_bytes(b"old TFL3")
    message = refusal(model, path, overwrite=True)
    assert "differ by" in message and "'step' (Apply)" in message
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old TFL3"]


@pytest.mark.parametrize(("factor", "cause"), [(1.003, "differ by 0.3%"), (np.nan, "not finite")])
def test_a_small_error_is_caught(factor, cause, tmp_path, in_process, monkeypatch):
    def spoilt(real, imag):
        return lowering.Pair(real * factor**0.5, imag * factor**0.5)

    model = stack_of(lambda H: tf.complex(tf.math.real(H), tf.math.imag(H)))
    monkeypatch.setitem(lowering._FORMULAS, "Complex", spoilt)
    assert cause in refusal(model, tmp_path / "m.onnx")


def test_rounding_that_a_model_amplifies_is_let_through(tmp_path, in_process):
    def touchy(H):
        return tf.exp(3000j * tf.cast(tf.abs(H / (H + 1e-3j) + 0.5), H.dtype))

    dufp.export_model(stack_of(touchy), tmp_path / "m.onnx")
    assert (tmp_path / "m.onnx").exists()


def test_what_cannot_be_checked_is_written_only_on_request(tmp_path, monkeypatch):
    noisy = stack_of(lambda H: H * tf.cast(tf.random.uniform(tf.shape(H)), H.dtype))
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    cases = {"m": (noisy, "random"), "m.onnx": (stack_of(tf.negative), "pip install onnxruntime")}
    for name, (model, cause) in cases.items():
        with pytest.raises(ValueError, match=f"cannot be checked.*{cause}.*check=False"):
            dufp.export_model(model, tmp_path / name, jit_compile=False)
        assert not (tmp_path / name).exists()
        dufp.export_model(model, tmp_path / name, jit_compile=False, check=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m", "m.onnx"]


def test_a_converter_that_dies_spares_this_process(tmp_path, monkeypatch):
    script = Path(tmp_path, "dies.py")
    script.write_text("import os\nos._exit(139)")
    monkeypatch.setattr(child, "__file__", str(script))
    assert "crashed" in refusal(stack_of(tf.negative), tmp_path / "m.tflite")
    assert list(tmp_path.iterdir()) == [script]
