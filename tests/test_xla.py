"""The public functions compile inside a user's XLA function, with their gradients."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import baselines

H, V, DIRECTION = reference.channels(3, 2, 3, 2)
AGEING = dufp.ChannelAgeing(speed=3.0, carrier=3.5e9, delay=1e-3)

# One for each kind of kernel: plain, with draws, with an inverse, and with a loop of iterations.
FUNCTIONS = {
    "wsr": lambda h: dufp.wsr(h, V + h),
    "robust_wsr": lambda h: dufp.robust_wsr(h, V + h, num_draws=20, error_model=AGEING),
    "zf": baselines.zf,
    "wmmse": lambda h: baselines.wmmse(h, iterations=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_gradient_under_xla_matches_finite_differences(name):
    @tf.function(jit_compile=True, autograph=False)
    def value_and_gradient(h):
        with tf.GradientTape() as tape:
            tape.watch(h)
            result = tf.reshape(FUNCTIONS[name](h), [-1])
            squares = tf.math.real(result * tf.math.conj(result))
            value = tf.reduce_sum(squares * np.cos(np.arange(result.shape[0])))
        return value, tape.gradient(value, h)

    slope = reference.slope(
        lambda h: value_and_gradient(tf.constant(h))[0].numpy(), H, DIRECTION, 2e-3
    )
    assert abs(slope) > 0.01
    assert_allclose(
        np.vdot(value_and_gradient(tf.constant(H))[1], DIRECTION).real, slope, rtol=0.01
    )


def test_new_values_need_no_new_program():
    @tf.function(jit_compile=True, autograph=False)
    def gradient(h):
        with tf.GradientTape() as tape:
            tape.watch(h)
            rate = dufp.wsr(h, V)
        return tape.gradient(rate, h)

    # A channel that XLA took for a constant would be missing from the program's parameters.
    program = gradient.experimental_get_compiler_ir(tf.constant(H))("hlo")
    assert "entry_computation_layout={(c128[2,3,2]" in program
