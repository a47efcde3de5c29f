"""Inverses and solves, of sizes whose columns are joined under XLA."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import reference
from keras_dufp.algebra import pack
from keras_dufp.algebra.inverse import loaded_inverse, loaded_solve


@pytest.mark.parametrize(("count", "size"), [(16, 12), (13, 15)])
def test_joined_columns_give_the_inverse(count, size):
    H = reference.channels(count, size, size)
    gram, load = reference.adjoint(H) @ H, np.random.default_rng(0).uniform(1, 2, (count, 1, size))

    @tf.function(jit_compile=True, autograph=False)
    def invert(gram, load):
        return loaded_inverse(pack(gram), pack(load)).unpack([count])

    assert_allclose(invert(gram, load), np.linalg.inv(gram + load * np.eye(size)), atol=1e-12)


@pytest.mark.parametrize(("size", "columns"), [(1, 2), (8, 4)])
def test_the_solution_and_its_gradient(size, columns):
    H, turn = reference.channels(2, 16, size, size)
    right, push, probe = reference.channels(3, 16, size, columns, seed=1)
    load = np.random.default_rng(0).uniform(1, 2, (16, 1, size))
    inputs, steps = (
        (reference.adjoint(H) @ H, load, right),
        (turn + reference.adjoint(turn), load, push),
    )

    @tf.function(jit_compile=True, autograph=False)
    def solve(*inputs):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            solution = loaded_solve(*map(pack, inputs)).unpack([16])
            value = tf.math.real(solution * probe)
        return solution, tape.gradient(value, inputs)

    def expected(distance):
        gram, load, right = (x + distance * y for x, y in zip(inputs, steps, strict=True))
        return np.linalg.solve(gram + load * np.eye(size), right)

    solution, gradients = solve(*map(tf.constant, inputs))
    assert_allclose(solution, expected(0), atol=1e-12)
    slope = reference.slope(lambda x: np.sum(expected(x) * probe).real, 0.0, 1.0)
    assert_allclose(sum(map(np.vdot, gradients, steps)).real, slope, rtol=1e-6)
