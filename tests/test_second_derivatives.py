"""A second derivative is right, or refused."""

import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.algebra import pack
from keras_dufp.algebra.inverse import loaded_inverse, loaded_solve

H, D = tf.constant(reference.channels(2, 2, 2, 2))
START, INJECTION = dufp.MatchedFilter(), dufp.UncertaintyInjection(20)
ZERO = tf.constant(0.0, tf.float64)


def along(function):
    return lambda t: tf.reduce_sum(tf.math.real(function(H + tf.cast(t, H.dtype) * D)))


def derivative(function):
    def slope(t):
        with tf.GradientTape() as tape:
            tape.watch(t)
            value = function(t)
        return tape.gradient(value, t)

    return slope


def inverse(x):
    x = pack(x)
    return loaded_inverse(x.adjoint @ x, x.column_power).unpack([2])


def solution(x):
    x = pack(x)
    return loaded_solve(x.adjoint @ x, x.column_power + 1, x).unpack([2])


@pytest.mark.parametrize("function", [inverse, solution])
def test_an_inverse_has_its_second_and_its_forward_derivative(function):
    slope = derivative(along(function))
    expected = (slope(ZERO + 1e-5) - slope(ZERO - 1e-5)) / 2e-5
    assert_allclose(derivative(slope)(ZERO), expected, rtol=1e-5)
    assert_allclose(tf.function(derivative(slope), autograph=False)(ZERO), expected, rtol=1e-5)
    with tf.autodiff.ForwardAccumulator(ZERO, ZERO + 1) as forward:
        value = along(function)(ZERO)
    assert_allclose(forward.jvp(value), slope(ZERO))


@pytest.mark.parametrize("in_graph", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        dufp.baselines.matched_filter,
        lambda x: INJECTION(START(x))["wsr_draws"],
        pytest.param(lambda x: dufp.beamform(x, effort="fast"), marks=pytest.mark.slow),
        pytest.param(lambda x: dufp.baselines.wmmse(x, iterations=1), marks=pytest.mark.slow),
    ],
    ids=["compiled", "draws", "beamform", "eigenvalues"],
)
def test_the_others_are_refused(function, in_graph):
    second = derivative(derivative(along(function)))
    with pytest.raises(
        (NotImplementedError, tf.errors.UnimplementedError), match="no second derivative"
    ):
        (tf.function(second, autograph=False) if in_graph else second)(ZERO)


def test_xla_names_the_refusal():
    second = derivative(derivative(along(dufp.baselines.matched_filter)))
    with pytest.raises(tf.errors.InvalidArgumentError, match="no_second_derivative"):
        tf.function(second, autograph=False, jit_compile=True)(ZERO)


def test_a_gradient_may_be_a_constant_of_an_outer_tape():
    slope = derivative(along(dufp.baselines.matched_filter))
    assert_allclose(derivative(lambda t: tf.stop_gradient(slope(t)) * t)(ZERO), slope(ZERO))
