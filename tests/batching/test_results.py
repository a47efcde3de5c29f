"""A kernel may give a nest of results, on every path."""

import functools
import shutil
from typing import Any, NamedTuple

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import reference
from keras_dufp.algebra import compiled
from keras_dufp.batching import Batched, cache
from keras_dufp.export.c.native import Native

H = reference.channels(3, 2, 2, 3)


class Found(NamedTuple):
    twice: Any
    more: dict[str, Any]
    absent: None = None


@compiled
def kernel(chunk):
    x = chunk["channel"]
    gain = tf.reduce_sum(tf.math.real(x) ** 2 + tf.math.imag(x) ** 2, [1, 2])
    return Found(2 * x, {"gain": gain, "is_strong": gain > 6})


batched = Batched(kernel, pads=True)


def assert_right(found, channel=H):
    gain = (abs(channel) ** 2).sum((-1, -2))
    assert type(found) is Found and found.absent is None
    for x, wanted in [(found.twice, 2 * channel), (found.more["gain"], gain)]:
        assert (x.shape, x.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(x, wanted, rtol=1e-5)
    assert_array_equal(np.asarray(found.more["is_strong"]), gain > 6, strict=True)


@pytest.mark.parametrize("channel", [H, H[0, 0]], ids=["chunks", "no batch"])
def test_the_direct_path_cuts_idle_users_from_complex_results_alone(channel):
    assert_right(batched({"channel": channel}, size=4), channel)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_a_graph_gives_the_nest_and_the_gradient_of_each_result(jit_compile):
    @tf.function(jit_compile=jit_compile, autograph=False)
    def run(x):
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            found = batched({"channel": x}, size=4)
            both = found.more["gain"], tf.math.real(found.twice)
        return found, tape.gradient(both[0], x), tape.gradient(both, x)

    found, of_one, of_both = run(tf.constant(H))
    assert_right(found)
    assert_allclose(of_one, 2 * H)
    assert_allclose(of_both, 2 * H + 2)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_kept_native_code_knows_its_nest_without_a_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", cache._Folders(tmp_path, tmp_path))
    make = functools.partial(Native, name="nest", pads=True)
    for native in make(kernel), make(pytest.fail):
        native.compile({"channel": np.zeros((2, 4), "complex64")})
        assert_right(native({"channel": H}))
