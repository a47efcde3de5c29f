"""Runs a written export as its users will."""

import importlib.util
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_dufp.export import child, isolation
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.child import Arrays
from keras_dufp.export.signature import PLAIN_SIGNATURE, XLA_SIGNATURE


class NotChecked(Exception):
    """Why an export could not be compared with Keras."""


def saved_model(path: Path, feeds: list[Arrays]) -> list[Arrays]:
    signatures = tf.saved_model.load(str(path)).signatures
    functions = [signatures[x] for x in (PLAIN_SIGNATURE, XLA_SIGNATURE) if x in signatures]
    try:
        return [f(**tf.nest.map_structure(tf.constant, feed)) for f in functions for feed in feeds]
    except tf.errors.OpError as error:
        reason = f"TensorFlow cannot run it: {error.message}"
        if "XLA" in error.message:
            reason = "XLA cannot compile it; pass jit_compile=False (--no-xla)"
        raise ExportFailure(reason, error.message) from None


def onnx(path: Path, feeds: list[Arrays]) -> list[Arrays]:
    return _in_child(child.run_onnx, "onnxruntime", path, feeds)


def litert(path: Path, feeds: list[Arrays]) -> list[Arrays]:
    return _in_child(child.run_litert, "ai_edge_litert", path, feeds)


def _in_child(job: Callable, package: str, path: Path, feeds: list[Arrays]) -> list[Arrays]:
    if importlib.util.find_spec(package) is None:
        raise NotChecked(f"its runtime is missing; run `pip install {package.replace('_', '-')}`")
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{index}.npz") for index in range(len(feeds))]
        for file, feed in zip(files, feeds, strict=True):
            np.savez(file, allow_pickle=False, **feed)
        try:
            isolation.run(job, path, *files)
        except isolation.JobError as error:
            cause = str(error).rpartition(f"{path} failed:")[2]
            raise ExportFailure(f"the runtime rejects it: {cause}", cause) from None
        return [_read(file) for file in files]


def _read(file: Path) -> Arrays:
    with np.load(file) as stored:
        return dict(stored)
