"""What users' layers do, against TensorFlow's own complex kernels."""

import numpy as np
import pytest
import tensorflow as tf
from export_support import feed_of, stack_of
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.export.endpoints import serve_real
from keras_dufp.export.lowering import without_complex
from keras_dufp.export.rewriting import rewrite
from keras_dufp.export.subject import Subject

H = reference.channels(5, 4, 3).astype("complex64")
H[-1, :, 1] = 0
W = reference.channels(1, 3, 3)[0].astype("complex64")
real, imag, T = tf.math.real, tf.math.imag, tf.linalg.matrix_transpose


def as_complex(x):
    return tf.cast(x, tf.complex64)


def looped(H):
    return tf.while_loop(lambda i, _: i < 3, lambda i, V: (i + 1, V * 0.5j + H @ W), (0, H))[1]


def remembering(H):
    """It hands a value on in another's place, as momentum does."""

    def step(i, now, before, flag, last_flag):
        return i + 1, now * 0.5 + tf.where(last_flag, before, -before), now, ~flag, flag

    positive = real(H) > 0
    return tf.add_n(
        tf.while_loop(lambda i, *_: i < 3, step, (0, H, H * H, positive, ~positive))[1:3]
    )


def bounded(H):
    """The first loop ends before its bound, and the second when the data say so."""
    V = tf.while_loop(
        lambda i, _: i < 2, lambda i, V: (i + 1, V + 1j), (0, H), maximum_iterations=4
    )[1]
    return tf.while_loop(
        lambda V: tf.reduce_max(tf.abs(V)) < 9, lambda V: [V * 2], [V], maximum_iterations=5
    )[0]


OPERATIONS = {
    "arithmetic": lambda H: (H * H - 2j) / (H + 3) + tf.math.reciprocal(H + 5) - tf.square(-H),
    "tiny": lambda H: (H * 1e-12) / ((H + 4) * 1e-12) + as_complex(tf.abs(H * 1e-25) * 1e25),
    "masked NaN": lambda H: tf.where(H == 0, tf.ones_like(H), H / tf.math.conj(H)),
    "safe division": lambda H: tf.math.divide_no_nan(tf.add_n([H, H]), tf.math.conj(H)),
    "products": lambda H: H @ tf.matmul(H, H, adjoint_a=True) @ W,
    "adjoints": lambda H: tf.linalg.adjoint(tf.matmul(W, H, adjoint_b=True)),
    "einsum": lambda H: tf.einsum("nlk,nmk,nmj->nlj", H, tf.math.conj(H), H),
    "phases": lambda H: tf.exp(1j * as_complex(tf.math.angle(H + 0.1j)) + H),
    "roots": lambda H: tf.sqrt(H) + tf.math.log(H + 1) + H**2 + tf.math.rsqrt(H + 1),
    "parts": lambda H: tf.complex(imag(H), 2.0) + tf.complex(real(H[:, :1]), real(H)),
    "slices": lambda H: tf.concat([H[:, 1:, ::-1], tf.stack(tf.unstack(H, axis=1)[:1], 1)], 1),
    "gathers": lambda H: tf.gather(tf.pad(H[:, :2], [[0, 0], [1, 1], [0, 0]]), [2, 0, 1], axis=2),
    "copies": lambda H: tf.tile(H[:, :1], [1, 4, 1]) + tf.broadcast_to(H[..., :1], tf.shape(H)),
    "sums": lambda H: tf.cumsum(H, 1) / tf.norm(H + 1, axis=1, keepdims=True),
    "means": lambda H: H - tf.reduce_mean(H, (1, 2), keepdims=True),
    "diagonals": lambda H: H @ tf.linalg.diag(tf.linalg.diag_part(H)),
    "loop": looped,
    "loop with a memory": remembering,
    "short loops": bounded,
    "slices that keep the shape": lambda H: H[::-1][::-1, :, None][:, ::-1, 0] + H[:1] * 0.5,
    "branch": lambda H: tf.cond(tf.size(H) > 12, lambda: H * 1j, lambda: H + 1),
    "call": tf.function(lambda H: H * H),
    # LiteRT's converter gets each of these wrong.
    "constant / transpose": lambda H: as_complex(T(2 / T(tf.abs(H) + 1) + T(imag(H)))),
    "constant - transpose": lambda H: as_complex(T(tf.sin(3 - T(tf.tanh(imag(H)))))),
    "constant + -transpose": lambda H: as_complex(T(tf.sin(2 + -T(tf.cos(real(H)))))),
    "1 / transpose": lambda H: as_complex(T(tf.sin(tf.math.reciprocal(T(tf.exp(real(H))))))),
    "transpose(relu)": lambda H: as_complex(T(tf.sin(T(real(H))) * T(tf.nn.relu(imag(H))))),
    "zero factor": lambda H: H * (1 - tf.eye(1, dtype=H.dtype)) + 2,
    "softplus": lambda H: as_complex(tf.nn.softplus(100 * real(H)) / 100),
}


@pytest.mark.parametrize("name", [*OPERATIONS, "sign"])
def test_the_real_form_gives_the_same(name):
    function = OPERATIONS.get(name, tf.sign)
    lowered = rewrite(serve_real(Subject(stack_of(function), None, None), False), without_complex)
    assert "DT_COMPLEX" not in str(lowered.get_concrete_function().graph.as_graph_def())
    V = run_exports.as_complex(lowered(**feed_of(H)))
    assert_allclose(V, function(tf.constant(H)), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
def test_the_converters_carry_them_all(suffix, tmp_path, in_process):
    def total(H):
        return tf.add_n([function(H) for function in OPERATIONS.values()])

    dufp.export_model(stack_of(total), tmp_path / f"m{suffix}")
    (V,) = run_exports.run(tmp_path / f"m{suffix}", feed_of(H))
    assert_allclose(V, total(tf.constant(H)), atol=1e-3)


@pytest.mark.parametrize("suffix", ["", ".onnx"])
def test_a_variable_that_keras_does_not_know_of(suffix, tmp_path, in_process):
    gain = tf.Variable(np.complex64(2j))
    dufp.export_model(stack_of(lambda H: H * gain), tmp_path / f"m{suffix}", jit_compile=False)
    assert_allclose(run_exports.run(tmp_path / f"m{suffix}", feed_of(H))[0], 2j * H, atol=1e-6)
