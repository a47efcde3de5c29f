"""Runs each export in a folder on `inputs.npz`, as a program without keras_dufp would."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter


def as_complex(parts):
    return np.asarray(parts["beamformer_real"]) + 1j * np.asarray(parts["beamformer_imag"])


def run_real(path, feed):
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        names = [output.name for output in session.get_outputs()]
        return dict(zip(names, session.run(None, feed), strict=True))
    if path.suffix == ".tflite":
        return Interpreter(str(path)).get_signature_runner()(**feed)
    tensors = {name: tf.constant(x) for name, x in feed.items()}
    return tf.saved_model.load(path).signatures["serving_default"](**tensors)


def run(path, feed):
    if path.suffix:
        return [as_complex(run_real(path, feed))]
    loaded = tf.saved_model.load(path)
    tensors = {name: tf.constant(x) for name, x in feed.items()}
    inputs = {name: x for name, x in feed.items() if not name.endswith(("_real", "_imag"))}
    for name in (name.removesuffix("_real") for name in feed if name.endswith("_real")):
        inputs[name] = feed[f"{name}_real"].astype(float) + 1j * feed[f"{name}_imag"]
    V = loaded.serve(inputs.pop("channel"), **inputs)
    V = V["beamformer"] if isinstance(V, dict) else V
    return [V, as_complex(loaded.signatures["serving_default"](**tensors))]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    inputs, results = np.load(folder / "inputs.npz"), {}
    for path in folder.glob("export*"):
        for count in (1, len(inputs["channel_real"])):
            outputs = run(path, {name: x[:count] for name, x in inputs.items()})
            results[f"{path.name} {count}"] = np.array(outputs)
    assert "keras_dufp" not in sys.modules
    np.savez(folder / "outputs.npz", **results)
