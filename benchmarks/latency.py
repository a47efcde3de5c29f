"""Time to one answer: for a single channel, from a cold start, and as the sizes change."""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from benchmarks import numpy_peers
from benchmarks.subjects import compiled
from benchmarks.timing import figure, print_table, report, side_by_side

_BATCH = 256
_FIRST_CALLS = """
import sys, time, keras_dufp as dufp
for folder in sys.argv[1:]:
    dufp.keep_compiled(folder)
H = dufp.channels.rayleigh(1000, {antennas}, {users}, seed=0)
start = time.perf_counter()
dufp.beamform(H)
print(time.perf_counter() - start)
"""
_LOOP = """
import time, keras_dufp as dufp
for users in {users}:
    for count in {counts}:
        H = dufp.channels.rayleigh(count, 32, users, seed=0)
        start = time.perf_counter()
        dufp.beamform(H)
        print(time.perf_counter() - start)
"""


def single_channel() -> None:
    H = dufp.channels.rayleigh(1, 4, 4, seed=1)
    parts = {"channel_real": H.real.copy(), "channel_imag": H.imag.copy()}
    link = {"power": [10], "noise": [[1] * 4], "error_variance": [[0.05] * 4], "weights": [[1] * 4]}
    models = {
        "UI-DUFP 6 x 4": (dufp.UIDUFP(6, 4), parts),
        "The adaptive model": (
            dufp.AdaptiveBeamformer.pretrained(),
            parts | {name: np.float32(value) for name, value in link.items()},
        ),
    }
    for title, (model, feed) in models.items():
        shipped = isinstance(model, dufp.AdaptiveBeamformer)
        with tempfile.TemporaryDirectory() as folder:
            methods = {
                "`model(H)` under XLA": compiled(model, H),
                "`beamform`": partial(dufp.beamform, H, model=None if shipped else model),
                **_runtimes(model, feed, Path(folder)),
                "NumPy WMMSE 6": partial(numpy_peers.wmmse, H, 10.0, 6),
            }
            report(f"{title}: one 4 x 4 channel", side_by_side(methods, rounds=5))
            batch = {name: np.repeat(x, _BATCH, 0) for name, x in feed.items()}
            methods = _runtimes(model, batch, Path(folder))
            report(f"{title}: {_BATCH} such channels", side_by_side(methods, rounds=5))


def _runtimes(model: keras.Model, feed: dict, folder: Path) -> dict[str, Callable[[], Any]]:
    def exported(name: str) -> str:
        if not (folder / name).exists():
            dufp.export_model(model, folder / name, antennas=4, users=4)
        return str(folder / name)

    def joined(run: Callable[..., Any], inputs: dict) -> Callable[[], np.ndarray]:
        def call() -> np.ndarray:
            parts = run(**inputs)
            return np.asarray(parts["beamformer_real"]) + 1j * np.asarray(parts["beamformer_imag"])

        return call

    signatures = tf.saved_model.load(exported("served")).signatures
    methods = {
        f"SavedModel, `{name}`": joined(signatures[name], tf.nest.map_structure(tf.constant, feed))
        for name in ("serving_xla", "serving_default")
    }
    if all(map(importlib.util.find_spec, ("onnxruntime", "tf2onnx"))):
        import onnxruntime

        session = onnxruntime.InferenceSession(exported("m.onnx"))
        names = [output.name for output in session.get_outputs()]
        methods["ONNX Runtime"] = joined(
            lambda **inputs: dict(zip(names, session.run(None, inputs), strict=True)), feed
        )
    if importlib.util.find_spec("ai_edge_litert"):
        from ai_edge_litert.interpreter import Interpreter

        methods["LiteRT"] = joined(Interpreter(exported("m.tflite")).get_signature_runner(), feed)
    return methods


def run_python(*arguments: str) -> str:
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, check=True, text=True
    ).stdout


def _seconds(script: str, *arguments: str) -> list[float]:
    """The times that a script prints in a new process."""
    return list(map(float, run_python("-c", script, *arguments).split()))


def changing_users() -> None:
    scripts = {
        "First call of one size, 273 channels of 32 x 8": _LOOP.format(users=[8], counts=[273]),
        "1 to 16 users, each with 1, 32 and 273 channels": _LOOP.format(
            users=range(1, 17), counts=[1, 32, 273]
        ),
    }
    totals = [sum(_seconds(x)) for x in scripts.values()]
    rows = [
        [name, figure(x), figure(x / totals[0])] for name, x in zip(scripts, totals, strict=True)
    ]
    print_table("Users come and go, at 32 antennas", ["Work", "Seconds", "Over first row"], rows)


def kept_programs() -> None:
    rows = []
    for antennas, users in [(4, 4), (64, 16)]:
        script = _FIRST_CALLS.format(antennas=antennas, users=users)
        with tempfile.TemporaryDirectory() as folder:
            filling = _seconds(script, folder)[0]
            runs = [[_seconds(script)[0], _seconds(script, folder)[0]] for _ in range(3)]
        without, kept = np.median(runs, 0)
        rows.append(
            [f"{antennas} x {users}", *map(figure, (without, filling, kept, kept / without))]
        )
    header = ["Size", "Without (s)", "Empty folder (s)", "Kept (s)", "Kept over without"]
    print_table("A new process's first `beamform`, with `keep_compiled`", header, rows)
