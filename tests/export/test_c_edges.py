"""Integers, NaN and infinity in C, against TensorFlow's own kernels."""

import inspect
import itertools

import c_support
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from test_c_operations import Each

import keras_dufp as dufp
from keras_dufp.export.c import operations

pytestmark = c_support.needs_compiler

# C takes only finite inputs, so the model makes each of these as a quotient.
SPECIAL = [(0, 0), (1, 0), (-1, 0), (0, 1), (1, 1), (-2, 1), (1, 10), (49, 1), (-7, 2)]
TRIPLES = np.array(list(itertools.product(SPECIAL, repeat=3)), "float32")
WHOLE = np.array(list(itertools.product([-128, -49, -7, -1, 0, 3, 49, 127], repeat=3)), "float32")
NOT_FOR_FLOATS = ("AddN", "LogicalAnd", "LogicalNot", "LogicalOr", "SelectV2")


def raw(name):
    """The operation on as many columns as it takes."""
    function = getattr(tf.raw_ops, name)
    taken = [x for x, y in inspect.signature(function).parameters.items() if y.default is y.empty]
    return lambda x: function(**dict(zip(taken, tf.unstack(x, axis=1), strict=False)))


def nonzero(x):
    return tf.where(x == 0, tf.ones_like(x), x)


OF_ROWS = {
    "sum": lambda x: tf.reduce_sum(x, 1),
    "mean": lambda x: tf.reduce_mean(x, 1),
    "long_mean": lambda x: tf.reduce_mean(tf.tile(x[:, :1], [1, 41]), 1),
    "product": lambda x: tf.reduce_prod(x, 1),
    "greatest": lambda x: tf.reduce_max(x, 1),
    "least": lambda x: tf.reduce_min(x, 1),
    "long_greatest": lambda x: tf.reduce_max(tf.tile(x, [1, 8]), 1),
    "argmax": lambda x: tf.argmax(x, 1),
    "argmin": lambda x: tf.argmin(x, 1),
    "cumsum": lambda x: tf.cumsum(x, 1),
    "cumprod": lambda x: tf.math.cumprod(x, 1),
    "truth": lambda x: tf.cast(x, tf.bool),
}
FLOATS = {name: raw(name) for name in operations._ENTRYWISE if name not in NOT_FOR_FLOATS}
FLOATS |= OF_ROWS | {
    "FloorDiv": raw("FloorDiv"),
    "by_a_constant": lambda x: x // 49.0 + x % 0.1,
    "leaky_relu": tf.nn.leaky_relu,
    # TensorFlow's kernels disagree on a bound of NaN, and on which entries of a softmax are NaN.
    "ClipByValue": lambda x: tf.raw_ops.ClipByValue(t=x, clip_value_min=-1.0, clip_value_max=2.0),
    "softmax": lambda x: tf.reduce_sum(tf.nn.softmax(x) * [1, 2, 4], 1),
    "over_nan": lambda x: tf.maximum(x, np.nan),
}
_FOR_INTEGERS = "Abs AddV2 Maximum Minimum Mul Neg Sign Square SquaredDifference Sub".split()  # noqa: SIM905
INTEGERS = {name: raw(name) for name in _FOR_INTEGERS} | OF_ROWS
INTEGERS |= {
    "quotient": lambda x: x[:, 0] // nonzero(x[:, 1]),
    "remainder": lambda x: x[:, 0] % nonzero(x[:, 1]),
    "large_quotient": lambda x: (x + 16_777_000) // 41,
    "power": lambda x: x[:, 0] ** (x[:, 1] % 4),
    "matmul": lambda x: x[:, None] @ x[..., None],
    "no_negative_zero": lambda x: tf.sign(1 / tf.cast(-x, tf.float32)),
    "to_uint8": lambda x: tf.cast(x * 3, tf.uint8),
    "in_int8": lambda x: tf.cast(x[:, 0], tf.int8) * tf.cast(x[:, 1], tf.int8),
    "in_uint8": lambda x: tf.cast(x[:, 0], tf.uint8) - tf.cast(x[:, 1], tf.uint8),
    "in_int16": lambda x: tf.reduce_prod(tf.cast(x, tf.int16), 1),
}


def shown(y):
    """Finite numbers, from which NaN and infinity can be told."""
    y = tf.cast(y, tf.float32)
    return tf.where(tf.math.is_nan(y), 777.0, tf.clip_by_value(y, -1e30, 1e30))


def of_floats(above, below):
    return {f"of_{name}": shown(f(above / below)) for name, f in FLOATS.items()}


def of_integers(x):
    return {f"of_{name}": shown(f(tf.cast(x, tf.int32))) for name, f in INTEGERS.items()}


def exported(function, folder, **example):
    ones = {name: np.ones_like(x[:1]) for name, x in example.items()}
    dufp.export_model(Each(function), folder / "m.c", example=ones, check=False)
    return folder / "m.c"


@pytest.mark.slow
def test_nan_and_infinity_go_where_they_go_in_tensorflow(tmp_path):
    inputs = {"above": TRIPLES[..., 0], "below": TRIPLES[..., 1]}
    expected = of_floats(**tf.nest.map_structure(tf.constant, inputs))
    source = exported(of_floats, tmp_path, **inputs)
    for target in ("-march=native", "-DDUFP_LANES=1"):
        status, found = c_support.program(source, flags=["-O0", target])(**inputs)
        assert status == 0
        for name, x in expected.items():
            assert_allclose(found[name], x, rtol=1e-4, atol=1e-6, err_msg=name)


def test_integers_are_those_of_tensorflow(tmp_path):
    source = exported(of_integers, tmp_path, x=WHOLE)
    status, found = c_support.program(source, flags=["-O0"])(x=WHOLE)
    assert status == 0
    for name, x in of_integers(tf.constant(WHOLE)).items():
        assert_array_equal(found[name], x, err_msg=name)


def test_what_has_no_right_value_is_a_fault(tmp_path):
    def function(x):
        whole = tf.cast(x, tf.int32)
        return {
            "greatest": tf.reduce_max(tf.sqrt(x[:, :3]), 1),
            "smallest": tf.sort(tf.sqrt(x[:, 3:5]))[:, 0],
            "squared": whole[:, 5] * whole[:, 5] % 2,
            "taken": tf.gather([1.0, 2.0], whole[:, 6]),
            "share": 5 // whole[:, 7],
        }

    x = np.ones((9, 8), "float32")
    np.fill_diagonal(x, [-1, -1, -1, -1, -1, 4097, 2, 0])
    status, found = c_support.program(exported(function, tmp_path, x=x), flags=["-O0"])(x=x)
    assert status == 8
    assert_array_equal(found["share"], [0] * 8 + [5])
