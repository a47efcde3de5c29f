"""The direct path and the graph hand a kernel the same chunks."""

import functools
import threading

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import batching
from keras_dufp.algebra import kernels


@batching.Batched
def tagged(chunk, offset):
    real = chunk["power"][:, None] * chunk["noise"] + offset + tf.cast(chunk["index"], tf.float64)
    return chunk["channel"] + tf.cast(real[:, None], tf.complex128)


@pytest.mark.parametrize("in_graph", [False, True])
@pytest.mark.parametrize("power", [(), (1, 1), (7,), (3, 1), (3, 7)])
@pytest.mark.parametrize("noise", [(), (2,), (7, 1), (1, 1, 2), (3, 7, 2)])
def test_each_channel_meets_its_own_parameters(in_graph, power, noise):
    rng = np.random.default_rng(0)
    H, power, noise = (
        reference.channels(7, 3, 4, 2).swapaxes(0, 1),
        *map(rng.random, (power, noise)),
    )
    problem = {"channel": H, "power": power, "noise": noise}

    def solve():
        return tagged(problem, size=4, offset=np.float64(0.5))

    real = power[..., None] * noise + 0.5 + np.arange(21).reshape(3, 7, 1) // 4
    actual = tf.function(solve, autograph=False)() if in_graph else solve()
    assert_allclose(actual, H + real[..., None, :], rtol=1e-12)


def test_an_error_in_any_chunk_reaches_the_caller():
    @batching.Batched
    def fails(chunk):
        return tf.debugging.check_numerics(1 / (chunk["power"] - 2), "no good")

    for index in (9, 0, 1, 2):
        problem = {"channel": reference.channels(10, 1, 1), "power": 1 + np.eye(10)[index]}
        with pytest.raises(tf.errors.InvalidArgumentError, match="no good"):
            fails(problem, size=1)


def test_callers_on_several_threads_get_their_own_results():
    H, results = reference.channels(6, 3, 7, 4, 2), {}

    def solve(index):
        problem = {"channel": H[index], "power": np.ones(()), "noise": np.zeros(())}
        results[index] = tagged(problem, size=4, offset=np.float64(index))

    threads = [threading.Thread(target=solve, args=(index,)) for index in range(6)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    for index in range(6):
        assert_allclose(results[index], H[index] + index + np.arange(21).reshape(3, 7, 1, 1) // 4)


def test_a_call_sees_the_latest_weights():
    H, model = reference.channels(2, 2), dufp.UIDUFP(1, 1)
    before = dufp.beamform(H, model=model)
    model.set_weights([3 * x for x in model.get_weights()])
    after = dufp.beamform(tf.constant(H), model=model)
    assert abs(after - before).numpy().max() > 1e-3
    assert_allclose(after, model(H[None])[0], atol=1e-5)


def test_fewer_users_share_a_program_and_get_the_same_beams(monkeypatch):
    H = reference.channels(3, 4, 3)
    link = {"noise": [0.5, 1, 2], "weights": np.arange(1, 10).reshape(3, 3)}
    with monkeypatch.context() as patch:
        patch.setattr(batching, "with_idle_users", lambda problem: problem)
        expected = dufp.beamform(H, **link)
    dufp.compile_ahead(4, 4, 3, H.dtype)
    monkeypatch.setattr(dufp.AdaptiveBeamformer, "unfold", None)
    assert_allclose(dufp.beamform(H, **link), expected, atol=1e-4)
    alone = H[..., :1] * np.sqrt(10 / reference.power(H[..., :1]))[:, None, None]
    assert_allclose(dufp.beamform(H[..., :1], noise=[2.0]), alone, atol=1e-5)


@pytest.mark.parametrize("arguments", [(0, 4), (4, [0]), (4, 4, 1.5), (4, "4")])
def test_compile_ahead_refuses_what_is_no_size(arguments):
    with pytest.raises(ValueError, match="must be an integer"):
        dufp.compile_ahead(*arguments)


def test_products_stay_exact_where_float32_factors_are_rounded(monkeypatch):
    H, matmul = reference.channels(2, 12, 10).astype("complex64"), tf.matmul
    start = dufp.RZFStart(1e5, error_variance=0.0)

    def as_tf32(x):
        if x.dtype != tf.float32:
            return x
        return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32), -(2**13)), x.dtype)

    def leakage():
        heard = abs(reference.adjoint(H) @ start(H)["beamformer"].numpy()) ** 2
        return (heard * (1 - np.eye(10))).sum()

    exact = leakage()
    monkeypatch.setattr(tf, "matmul", lambda a, b, *flags: matmul(as_tf32(a), as_tf32(b), *flags))
    assert leakage() > 10 * exact
    monkeypatch.setattr(kernels, "_has_recent_gpu", lambda: True)
    assert_allclose(leakage(), exact, rtol=0.05)
    assert tf.config.experimental.tensor_float_32_execution_enabled()


def test_values_and_the_axis_of_bands_need_no_new_program_and_old_programs_go(monkeypatch):
    traces, trace = [], batching.direct._trace
    monkeypatch.setattr(batching.direct, "_trace", lambda *x: traces.append(x) or trace(*x))
    H = np.ones((5, 3, 1), "complex64")
    for noise, cap in (np.ones(1), 2.0), (np.ones((5, 1)), 2.5):
        assert np.allclose(dufp.rates(H, H, noise, bands_per_precoder=1, max_rate=cap), cap)
    assert len(traces) == 1
    monkeypatch.setattr(batching, "_recent", functools.lru_cache(1)(batching._recent.__wrapped__))
    dufp.rates(H, H, bands_per_precoder=1, max_rate=2.0)
    traces.clear()
    dufp.rates(H[:4], H[:4], bands_per_precoder=1, max_rate=2.0)
    dufp.rates(H, H, bands_per_precoder=1, max_rate=2.0)
    assert len(traces) == 2
