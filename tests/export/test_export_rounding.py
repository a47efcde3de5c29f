"""Where a GPU rounds the factors of float32 products to TF32, which a CPU can only emulate."""

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
from export_support import Apply, feed_of, stack_of
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.algebra import compiled, pack, private

H = reference.channels(2, 12, 10).astype("complex64")
matmul = tf.matmul


def rounding_matmul(a, b, *flags, **options):
    def rounded(x):
        x = tf.convert_to_tensor(x)
        if x.dtype != tf.float32:
            return x
        return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32), -(2**13)), x.dtype)

    return matmul(rounded(a), rounded(b), *flags, **options)


def leakage(V):
    return (abs(reference.adjoint(H) @ np.asarray(V)) ** 2 * (1 - np.eye(10))).sum()


@pytest.fixture
def nulling():
    layers = [dufp.RZFStart(1e5, error_variance=0.0), dufp.Readout()]
    return keras.Sequential([keras.Input(H.shape[1:], dtype="complex64"), *layers])


def test_a_saved_model_keeps_its_nulls(nulling, tmp_path, monkeypatch):
    exact = leakage(nulling(H).numpy())
    monkeypatch.setattr(tf, "matmul", rounding_matmul)
    assert leakage(nulling(H).numpy()) > 10 * exact
    dufp.export_model(nulling, tmp_path / "m", check=False)
    for V in run_exports.run(tmp_path / "m", feed_of(H)):
        assert_allclose(leakage(V), exact, rtol=0.05)


def test_onnx_has_its_products_in_float64(nulling, tmp_path, in_process):
    dufp.export_model(nulling, tmp_path / "m.onnx")
    graph = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "m.onnx")).graph
    types = {x.name: x.type.tensor_type.elem_type for x in graph.value_info}
    products = [x.output[0] for x in graph.node if x.op_type in ("MatMul", "Gemm", "Einsum")]
    assert {types[x] for x in products} == {onnx.TensorProto.DOUBLE}


def test_an_export_does_not_reuse_a_trace_for_this_machine(tmp_path, monkeypatch):
    product = compiled(lambda x: (pack(x) @ (pack(x).adjoint @ pack(x))).unpack([-1]))
    model = keras.Sequential([keras.Input((20, 20), dtype="complex64"), Apply(product)])
    monkeypatch.setattr(tf, "matmul", rounding_matmul)
    tf.function(product).get_concrete_function(tf.TensorSpec([None, 20, 20], tf.complex64))
    dufp.export_model(model, tmp_path / "m", check=False)
    x = reference.channels(1, 20, 20).astype("complex64")
    found = tf.saved_model.load(tmp_path / "m").serve(x)
    assert_allclose(found, x @ reference.adjoint(x) @ x, atol=1e-4)


def test_the_check_does_not_take_a_gpus_rounding_for_a_fault(tmp_path, in_process):
    def layer(x):
        is_on_gpu = tf.executing_eagerly() and "CPU" not in private.eager_context().device_name
        return x * (1.003 if is_on_gpu else 1)

    dufp.export_model(stack_of(layer), tmp_path / "m.onnx")
    x = H[:, :4, :3]
    assert_allclose(run_exports.run(tmp_path / "m.onnx", feed_of(x))[0], x)
