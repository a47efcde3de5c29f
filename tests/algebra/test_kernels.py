"""The forms that only XLA runs must compute what the plain ones do."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import keras_dufp as dufp
import reference
from keras_dufp.algebra import layout, pack, polynomials
from keras_dufp.algebra.order import order_statistic

STEP_SIZES = np.array([[0.6, 0.3], [0.2, 0.4]])
DOUBLE = {"dtype": "float64"}


def under_xla(function, *specs):
    return tf.function(function, specs or None, jit_compile=True, autograph=False)


def as_model():
    model = dufp.UIDUFP(2, 2, **DOUBLE)
    model.set_weights(list(STEP_SIZES.ravel()))
    return model


def as_layers():
    layers = [dufp.MatchedFilter(**DOUBLE)]
    for sizes in STEP_SIZES:
        layers.append(dufp.FPAuxUpdate(**DOUBLE))
        for size in sizes:
            layers += [dufp.PGDStep(size, **DOUBLE), dufp.PowerProjection(**DOUBLE)]
    return keras.Sequential([*layers, dufp.Readout(**DOUBLE)])


def test_the_polynomials_are_as_exact_as_float32():
    x = np.append(np.logspace(-20, 37, 20_001), 0).astype("float32")
    expected = np.log1p(x.astype(float)) / np.log(2)
    assert_allclose(polynomials.log2_1p(tf.constant(x)), expected, rtol=3e-7)
    turns = np.linspace(-1, 1, 20_001, dtype="float32")
    expected = np.cos(2 * np.pi * turns.astype(float))
    assert_allclose(polynomials.cos_of_turns(tf.constant(turns)), expected, atol=3e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "size"),
    [(as_model, (3, 2)), (as_model, (2, 3)), (as_model, (20, 3)), (as_layers, (3, 2))],
)
def test_tiles_give_the_reference_and_its_gradient_for_a_batch_of_unknown_size(build, size):
    model = build()
    H, probe, direction = reference.channels(3, layout.LANES + 3, *size)

    def with_gradients(H):
        with tf.GradientTape() as tape:
            tape.watch(H)
            V = model(H)
            value = tf.math.real(V * probe)
        return V, tape.gradient(value, (H, model.trainable_weights))

    def solve(H, sizes=STEP_SIZES):
        return np.array([reference.uidufp(h, sizes)[-1] for h in H])

    V, (by_channel, by_sizes) = under_xla(with_gradients, tf.TensorSpec([None, *size], H.dtype))(H)
    assert_allclose(V, solve(H), atol=1e-7)
    slope = reference.slope(lambda H: np.sum(solve(H) * probe).real, H, direction)
    assert_allclose(np.vdot(by_channel, direction).real, slope, rtol=1e-5)
    slope = reference.slope(lambda x: np.sum(solve(H, x) * probe).real, STEP_SIZES, STEP_SIZES)
    assert_allclose(np.dot(by_sizes, STEP_SIZES.ravel()), slope, rtol=1e-5)


@pytest.mark.parametrize("rows", [9, 24, 37])
def test_sums_and_adjoint_products_of_tall_matrices_and_their_gradient(rows):
    (a, b, direction), probe = reference.channels(3, 5, rows, 6), np.arange(6.0)

    def with_gradient(a, b):
        with tf.GradientTape() as tape:
            tape.watch(a)
            x, y = pack(a), pack(b)
            total = (x.adjoint @ y).abs2.row_sums.T + x.column_inner(y) + x.abs2.column_sums
            value = total.unpack([5])[:, 0] * probe
        return value, tape.gradient(value, a)

    def expected(a):
        products = abs(reference.adjoint(a) @ b) ** 2
        return (products.sum(2) + (a.conj() * (a + b)).real.sum(1)) * probe

    value, gradient = under_xla(with_gradient)(a, b)
    assert_allclose(value, expected(a), rtol=1e-10)
    slope = reference.slope(lambda a: expected(a).sum(), a, direction)
    assert_allclose(np.vdot(gradient, direction).real, slope, rtol=1e-6)


def test_the_span_is_exact_in_float32_for_users_who_nearly_coincide():
    H = reference.channels(8, 6, 1) + 1e-3 * reference.channels(8, 6, 3, seed=1)
    model = dufp.UIDUFP(2, 2)
    model.set_weights(list(STEP_SIZES.ravel()))
    V = dufp.beamform(H.astype("complex64"), model=model)
    assert_allclose(V, [reference.uidufp(h, STEP_SIZES)[-1] for h in H], atol=1e-4)


@pytest.mark.parametrize("length", [160, 997, 1000])
def test_the_order_statistic_of_long_rows_and_its_gradient(length):
    values = np.random.default_rng(0).normal(size=(5, length)).astype("float32")

    def with_gradient(values):
        with tf.GradientTape() as tape:
            tape.watch(values)
            chosen = order_statistic(values, 50)
        return chosen, tape.gradient(chosen, values)

    chosen, gradient = under_xla(with_gradient)(values)
    assert_array_equal(chosen, np.sort(values)[:, 49])
    assert_array_equal(gradient, values == chosen.numpy()[:, None])


def test_a_seed_gives_the_same_draws_with_and_without_xla():
    state = dufp.MatchedFilter()(reference.channels(3, 4, 4))
    injection = dufp.UncertaintyInjection(50, seed=7)
    compiled = under_xla(lambda state: injection(state)["wsr_draws"])(state)
    assert_allclose(compiled, injection(state)["wsr_draws"], rtol=1e-5)
