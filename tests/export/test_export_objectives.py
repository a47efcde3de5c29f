"""The operations of an own objective, and of its gradient, in each format."""

import c_support
import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from numpy.testing import assert_allclose

import keras_dufp as dufp
import run_exports
from keras_dufp.algebra.replay import SCOPE
from keras_dufp.arguments.objectives import Outcome
from keras_dufp.export import writers
from keras_dufp.export.c import library

MIX = np.arange(12, dtype="float32").reshape(3, 4) / 9 - 0.5
ACTIVATIONS = (ops.relu, ops.relu6, ops.leaky_relu, ops.elu, ops.selu, ops.softplus, ops.softsign)
FORMULAS = {
    "roots": lambda x: ops.sum(ops.sqrt(x.rates) + ops.rsqrt(x.rates) + ops.reciprocal(x.rates), 1),
    "steps": lambda x: ops.mean(ops.tanh(x.rates) + ops.sigmoid(x.rates), -1),
    "activations": lambda x: sum(ops.sum(f(5 * x.rates - 6), -1) for f in ACTIVATIONS),
    "powers": lambda x: ops.sum(x.rates**-1.5 + ops.log1p(x.rates) + ops.expm1(-x.rates), -1),
    "broadcasts": lambda x: ops.sum(x.rates * [1.0, 2, 3] / (x.power[..., None] + 1), -1),
    "slices": lambda x: x.rates[..., -1] * ops.sum(x.rates[:, ::-2] * x.rates[:, None, 1], -1),
    "extremes": lambda x: ops.min(x.rates, -1) + ops.max(ops.clip(x.rates, 0.8, 1.7), -1),
    "products": lambda x: ops.prod(x.rates, -1) + ops.sum(ops.cumsum(x.rates, -1) ** 2, -1),
    "gathers": lambda x: ops.sum(ops.take(x.rates, [2, 0, 2], -1) ** 2, -1),
    "joins": lambda x: ops.logsumexp(ops.concatenate([x.rates, x.power[:, None]], -1), -1),
    "stacks": lambda x: ops.norm(ops.stack([x.power, x.readings[..., 0]], -1), axis=-1),
    "layers": lambda x: ops.sum(ops.softmax(x.rates @ MIX) * MIX[0], -1),
    "spreads": lambda x: ops.std(x.rates, -1) + ops.where(x.power > 1, ops.abs(x.power - 2), 0.0),
    "matrices": lambda x: ops.trace(ops.reshape(x.readings, (-1, 2, 2)) ** 2, axis1=1, axis2=2),
    "einsum": lambda x: ops.einsum("...k,kp,...p->...", x.rates, MIX, x.readings),
    "inverses": lambda x: ops.sum(ops.inv(needs_pivoting(x)) * MIX[:2, :2], (1, 2)),
    "solutions": lambda x: ops.solve(needs_pivoting(x), x.rates[:, :2, None])[:, 0, 0],
}


def needs_pivoting(x):
    return ops.reshape(x.readings, (-1, 2, 2)) * [[0.0, 1], [1, 1]] + ops.eye(2) * 1e-9


@tf.function(input_signature=[tf.TensorSpec([None, 8])], autograph=False)
def slopes(x):
    """Those of each formula, taken inside a loop as the solver does."""

    def of(formula, x):
        with tf.name_scope(SCOPE):
            value = formula(Outcome(x[:, :3], x[:, 3], x[:, 4:]))
        return tf.convert_to_tensor(tf.gradients(value, x)[0])

    def body(index, x, _):
        return index + 1, x * 1.01, tf.stack([of(f, x) for f in FORMULAS.values()], 1)

    start = (0, x, tf.stack([x] * len(FORMULAS), 1))
    return tf.while_loop(lambda index, *_: index < 2, body, start)[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "suffix", [".onnx", ".tflite", pytest.param(".c", marks=c_support.needs_compiler)]
)
def test_the_slopes_are_those_of_tensorflow(suffix, tmp_path, in_process):
    x = np.random.default_rng(0).uniform(0.3, 2.8, (5, 8)).astype("float32")
    model = keras.Sequential([keras.Input((8,)), keras.layers.Lambda(slopes, (len(FORMULAS), 8))])
    dufp.export_model(model, path := tmp_path / f"m{suffix}", example=x)
    if suffix == ".c":
        found = c_support.program(path, flags=["-O0"])(input=x)[1]
    else:
        found = run_exports.run_real(path, {"input": x})
    for index, name in enumerate(FORMULAS):
        expected = slopes(x)[:, index]
        assert_allclose(found["output"][:, index], expected, rtol=1e-4, atol=1e-5, err_msg=name)


def with_bessel(x):
    return tf.math.bessel_i0e(x.power) + ops.sum(x.rates, -1)


@pytest.mark.parametrize("suffix", [".onnx", ".tflite", ".c", "native"])
def test_what_a_format_lacks_is_named_before_the_solver_is_converted(
    suffix, tmp_path, in_process, monkeypatch
):
    rewrite = writers.rewrite

    def only_the_objective(function, rule):
        assert "channel_real" not in [spec.name for spec in function.input_signature]
        return rewrite(function, rule)

    monkeypatch.setattr(writers, "rewrite", only_the_objective)
    monkeypatch.setattr(library, "build", None)
    model = dufp.UIDUFP(1, 1, objective=with_bessel)
    with pytest.raises(ValueError, match=r"^Cannot export this `objective` to .*no BesselI[01]e"):
        if suffix == "native":
            dufp.compile_ahead(2, 2, model=model, native=True)
        else:
            dufp.export_model(model, tmp_path / f"m{suffix}", antennas=2, users=2)
    assert not list(tmp_path.iterdir())
