"""What users' layers do, in C against TensorFlow's own kernels."""

import c_support
import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from test_export_operations import OPERATIONS

import keras_dufp as dufp
import reference
from keras_dufp.algebra import pack
from keras_dufp.algebra.inverse import loaded_inverse, loaded_solve

pytestmark = c_support.needs_compiler

rng = np.random.default_rng(0)
H = reference.channels(19, 4, 3).astype("complex64")
H[-1, :, 1] = 0
X = rng.normal(size=(19, 6, 5)).astype("float32")
W, KERNEL = (rng.normal(size=x).astype("float32") for x in [(5, 21), (3, 5, 2)])
STEPS = rng.normal(size=(4, 5, 5)).astype("float32") / 2
BLOCKS = np.kron(np.eye(2), np.ones((3, 3))).astype("float32")
nn, T = tf.nn, tf.linalg.matrix_transpose


def rounds(count, body, *start):
    return tf.while_loop(lambda i, *_: i < count, lambda i, *x: (i + 1, *body(i, *x)), (0, *start))


def halved_until_small(x):
    """Each item takes its own number of rounds."""

    def is_large(x):
        return tf.reduce_max(abs(x), (1, 2), keepdims=True) > 0.3

    def halve(x):
        return (tf.where(is_large(x), x / 2, x),)

    return tf.while_loop(lambda x: tf.reduce_any(is_large(x)), halve, (x,))[0]


def mended(x):
    return tf.cond(tf.reduce_any(x > 2), lambda: tf.where(x > 2, -x, x), lambda: x)


def whole(x):
    return tf.cast(4 * x, tf.int32)


REAL = {
    "relus": lambda x: nn.relu(x) + nn.relu6(9 * x) + nn.leaky_relu(x) + nn.elu(x) + nn.selu(x),
    "squashes": lambda x: nn.sigmoid(x) + nn.softsign(x) + nn.gelu(x) + tf.tanh(x),
    "softmax": lambda x: nn.softmax(x) + nn.log_softmax(x, 1),
    "libm": lambda x: tf.atan(x) + tf.asinh(x) + tf.floor(x) + tf.round(3 * x) + abs(x) ** 1.3,
    "whole": lambda x: tf.cast(whole(x) // 3 + 10 * (whole(x) % -3), tf.float32) + tf.sign(x),
    "truths": lambda x: tf.cast((x > 1) | ~(x >= -1) & (whole(x) != -5), tf.float32),
    "folds": lambda x: tf.reduce_prod(x, 1) + tf.reduce_min(x, 1) + tf.reduce_mean(x, 1),
    "long_sums": lambda x: tf.reduce_sum(tf.tile(x[:, :4], [1, 1, 4]) * np.arange(20), 2),
    "running": lambda x: tf.cumsum(x, 1, True, True) + tf.math.cumprod(x, 2),
    "positions": lambda x: tf.gather(x, tf.argmax(x[..., 0], 1), batch_dims=1),
    "one_hot": lambda x: tf.one_hot(tf.argmin(x, 1), 6, axis=1),
    "sorted": lambda x: tf.sort(x) + tf.cast(tf.argsort(whole(x), stable=True), tf.float32),
    "dense": lambda x: nn.bias_add(x @ W, W[0]) + T(W.T @ T(-x)),
    "products": lambda x: x @ T(x) @ x + x[:, :, :1] @ x[:, :1],
    "blocks": lambda x: T(x) @ ((x @ T(x)) * BLOCKS) + T(((x @ T(x)) * BLOCKS) @ x),
    "masks": lambda x: tf.reduce_sum(x * np.eye(6, 5), 1) + tf.linalg.band_part(x, 1, 0)[:, 2],
    "ellipsis": lambda x: tf.einsum("...ij,jk->...ki", x, W),
    "convolution": lambda x: nn.conv1d(x, KERNEL, 2, "SAME"),
    "weights_by_round": lambda x: rounds(4, lambda i, x: [x @ tf.gather(STEPS, 3 - i)], x)[1],
    "swap": lambda x: tf.stack(rounds(3, lambda _, a, b: (b, a - b[:, ::-1]), x, x * x)[1:], 1),
    "reversed_in_place": lambda x: rounds(3, lambda _, a: [a[:, ::-1] + x], x)[1],
    "row_by_round": lambda x: rounds(4, lambda i, a: [a * x[:, i]], x[:, 5])[1],
    "gathered_by_round": lambda x: rounds(4, lambda i, a: [a * tf.gather(x, i, axis=1)], x[:, 5])[
        1
    ],
    "nested": lambda x: rounds(
        3, lambda i, a: rounds(2, lambda j, b: [b / 3 + a * tf.cast(i - j, x.dtype)], x)[1:], x
    )[1],
    "triangle": lambda x: rounds(3, lambda i, a: rounds(i, lambda _, b: [b * 2 + x], a)[1:], x)[1],
    "until": halved_until_small,
    "either": mended,
}
# These ask for the batch size or mix the batch, but C computes each item alone.
OF_THE_BATCH = ("branch", "slices_that_keep_the_shape")
COMPLEX = {x.replace(" ", "_"): f for x, f in OPERATIONS.items() if x.replace(" ", "").isalpha()}
COMPLEX = {f"complex_{name}": f for name, f in COMPLEX.items() if name not in OF_THE_BATCH}


class Each(keras.Model):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def call(self, inputs):
        return self.function(**inputs)


def everything(h, x):
    return {name: f(h) for name, f in COMPLEX.items()} | {name: f(x) for name, f in REAL.items()}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    source = tmp_path_factory.mktemp("c") / "operations.c"
    dufp.export_model(Each(everything), source, example={"h": H, "x": X})
    status, found = c_support.program(source, flags=["-O1", "-march=native", *c_support.SANITISED])(
        h=H, x=X
    )
    assert status == 0
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", [*COMPLEX, *REAL])
def test_c_gives_the_same(name, outputs):
    expected = COMPLEX[name](tf.constant(H)) if name in COMPLEX else REAL[name](tf.constant(X))
    assert_allclose(outputs[name], expected, rtol=1e-4, atol=2e-5)


@pytest.mark.slow
def test_large_inverses_with_a_short_last_block(tmp_path):
    def solved(a, load):
        gram, row = pack(a, tf.float32).small, pack(load, tf.float32).small
        found = loaded_inverse(gram, row), loaded_solve(gram, row, gram[:, :3])
        return [x.unpack(tf.shape(a)[:1]) for x in found]

    roots = reference.channels(3, 19, 19)
    a, load = (roots @ reference.adjoint(roots)).astype("complex64"), np.ones((3, 1, 19), "f4")
    dufp.export_model(Each(solved), tmp_path / "m.c", example={"a": a, "load": load})
    inverse = np.linalg.inv(a + np.eye(19))
    for target in ("-march=native", "-DDUFP_LANES=4"):
        run = c_support.program(tmp_path / "m.c", flags=["-O0", target, *c_support.SANITISED])
        found = run(a=a, load=load)[1]
        assert_allclose(found["output_0"], inverse, atol=1e-4)
        assert_allclose(found["output_1"], inverse @ a[..., :3], atol=1e-4)


@pytest.mark.parametrize("target", ["-march=native", "-DDUFP_LANES=4"])
def test_exp_log_and_tanh_are_right_to_a_few_roundings(target, tmp_path):
    def functions(x):
        def finite(y):
            return tf.where(tf.math.is_nan(y), 7.0, tf.clip_by_value(y, -1e38, 1e38))

        results = {"exp": tf.exp(x), "log": tf.math.log(x), "tanh": tf.tanh(x)}
        results["of_infinity"] = tf.math.log(abs(x) / 0) + tf.exp(-abs(x) / 0)
        return {name: finite(y) for name, y in results.items()}

    sizes = np.concatenate([np.geomspace(1e-37, 1e37, 999), np.linspace(0, 87, 4001)])
    x = np.concatenate([sizes, -sizes]).astype("float32").reshape(-1, 1)
    dufp.export_model(Each(functions), tmp_path / "m.c", example={"x": x[1010:1030]})
    _, found = c_support.program(tmp_path / "m.c", flags=["-O1", target])(x=x)
    with np.errstate(all="ignore"):
        for name in ("exp", "log", "tanh"):
            truth = np.nan_to_num(getattr(np, name)(x.astype(float)).clip(-1e38, 1e38), nan=7)
            assert_allclose(found[name], truth, rtol=5e-7, atol=2e-38, err_msg=name)
    assert_allclose(found["of_infinity"], np.where(x == 0, 7, np.float32(1e38)))
