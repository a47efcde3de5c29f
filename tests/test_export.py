import gc
import sys

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from programs import ROOT, run_python

GAINS = np.array([1e-9, 1e-12, 1e-15])
H = (reference.channels(7, 4, 3) * np.sqrt(GAINS)).astype("complex64")
LINK = {"power": 25.0, "noise": 6e-13, "error_variance": 0.03 * GAINS}


def uidufp():
    model = dufp.UIDUFP(2, 2, **LINK, weights=[1, 2, 3], antenna_power=8.0)
    model.set_weights(list(np.array([0.02, 0.01, 0.03, 0.01])))
    return model, {}


def adaptive():
    link = {name: np.broadcast_to(x, (7, 3)) for name, x in LINK.items()}
    weights = np.random.default_rng(0).uniform(0.5, 2, (7, 3))
    weights[3, 1] = 0
    return dufp.AdaptiveBeamformer.pretrained(), link | {
        "power": np.arange(1, 8),
        "weights": weights,
    }


@pytest.mark.parametrize("make", [uidufp, adaptive])
def test_each_runtime_gives_the_rates_of_keras_in_physical_units(make, tmp_path):
    model, link = make()
    expected = model({"channel": H, **link}).numpy()
    model.export(tmp_path / "export")
    dufp.export_model(model, tmp_path / "export_plain", jit_compile=False)
    dufp.export_model(model, tmp_path / "export.onnx")
    dufp.export_model(model, tmp_path / "export.tflite")
    assert b"Xla" in (tmp_path / "export/saved_model.pb").read_bytes()
    assert b"XlaOpt" not in (tmp_path / "export_plain/saved_model.pb").read_bytes()
    assert b"Flex" not in (tmp_path / "export.tflite").read_bytes()

    inputs = {"channel_real": H.real, "channel_imag": H.imag, **link}
    np.savez(tmp_path / "inputs.npz", **{name: np.float32(x) for name, x in inputs.items()})
    run_python(ROOT / "tests/run_exports.py", tmp_path, env={"PYTHONPATH": ""})
    outputs = np.load(tmp_path / "outputs.npz")
    assert len(outputs) == 8
    for name, V in outputs.items():
        count = V.shape[1]
        rates = reference.wsr(H[:count], V, 6e-13) - reference.wsr(H, expected, 6e-13)[:count]
        assert abs(rates).max() < 1e-3, name
        assert abs(V - expected[:count]).max() < 1e-2, name


def test_serve_falls_back_on_the_models_own_parameters(tmp_path):
    model = dufp.AdaptiveBeamformer(1, 4, **LINK)
    model.export(tmp_path / "m", antennas=4, users=3, jit_compile=False)
    serve = tf.saved_model.load(tmp_path / "m").serve
    gc.collect()
    assert_allclose(serve(H), model(H), atol=1e-4)
    assert_allclose(reference.power(serve(H, power=2.0)), 2, rtol=1e-5)


def test_refusals_leave_nothing_behind(tmp_path, monkeypatch):
    model = dufp.UIDUFP(1, 1)
    with pytest.raises(ValueError, match="give `antennas` and `users`"):
        model.export(tmp_path / "m")
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    with pytest.raises(ImportError, match="pip install"):
        dufp.export_model(model, tmp_path / "m.onnx", antennas=2, users=2)
    assert not list(tmp_path.iterdir())

    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="holds other files"):
        model.export(tmp_path, antennas=2, users=2)
