"""Throughput on batches of channels."""

import importlib.util
import time
from functools import partial

import keras
import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from benchmarks import numpy_peers
from benchmarks.plain_tf import PlainUIDUFP
from benchmarks.subjects import as_sequential, compiled, layers_of, scorer
from benchmarks.timing import figure, print_table, report, side_by_side
from keras_dufp import baselines
from keras_dufp.channels import rayleigh

_MODES = {"Plain TF, graph": False, "Plain TF, XLA": True}


def training() -> None:
    """A callback times each step of `fit`, with all that Keras does between two of them."""
    H, ends, steps = rayleigh(64 * 30, 4, 4, seed=0), [], []
    model = dufp.UIDUFP(6, 4, error_variance=0.05, seed=0)
    model.compile(keras.optimizers.Adam(1e-3), dufp.QuantileWSRLoss())
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: ends.append(time.perf_counter())
    )

    def fit() -> None:
        ends.clear()
        model.fit(H, batch_size=64, verbose=0, callbacks=[clock])
        steps.extend(np.diff(ends))

    methods = {"`model.fit`": fit}
    for name, xla in _MODES.items():
        methods[name] = compiled(PlainUIDUFP(tf.ones([6, 4])).train_step, H[:64], xla)
    timings = side_by_side(methods)
    timings["`model.fit`"].samples = steps
    report("One training step: 6 x 4, 64 channels, B = 1000", timings)


def uidufp() -> None:
    columns = {}
    for count, antennas, users in [(3200, 4, 4), (480, 64, 16)]:
        H, model = rayleigh(count, antennas, users, seed=1), dufp.UIDUFP(6, 4)
        methods = {
            "`beamform(H, model=model)`": partial(dufp.beamform, H, model=model),
            "`Unfolded` of its layers, under XLA": compiled(dufp.Unfolded(layers_of(model)), H),
            "`Sequential` of its layers, under XLA": compiled(as_sequential(model), H),
            "With `preconditioned=True`, under XLA": compiled(dufp.UIDUFP(preconditioned=True), H),
        }
        for name, xla in _MODES.items():
            methods[name] = compiled(PlainUIDUFP(model.step_sizes).solve, H, xla)
        columns[f"{count:,} of {antennas} x {users}"] = side_by_side(methods, rounds=5)
    rows = [[name, *(figure(1e3 * x[name].median) for x in columns.values())] for name in methods]
    print_table("UI-DUFP 6 x 4, in ms", ["Method", *columns], rows)


def scoring() -> None:
    H = rayleigh(3200, 4, 4, seed=1)
    V = baselines.wmmse(H)
    methods = {
        "`robust_wsr`": partial(dufp.robust_wsr, H, V, 0.05),
        "NumPy, draws shared as ours are": partial(numpy_peers.robust_wsr, H, V, 0.05, 1000, True),
        "NumPy, own draws for each channel": partial(
            numpy_peers.robust_wsr, H, V, 0.05, 1000, False
        ),
    }
    report("Scoring: 3,200 channels of 4 x 4, B = 1000", side_by_side(methods), np.mean)


def carrier() -> None:
    users, has_sionna = 8, importlib.util.find_spec("sionna") is not None
    if has_sionna:
        from sionna.phy.mimo import rzf_precoding_matrix

        from examples.support.tr38901 import draw_channels

        h, noise = draw_channels("umi", 1, 32, users, 273, seed=0)[0], users * 10**-13.6
    else:
        h, noise = rayleigh(273, users, 32, seed=0), 0.1
    H = np.ascontiguousarray(h.conj().swapaxes(1, 2))
    link = {"noise": noise, "error_variance": np.mean(abs(H) ** 2, (0, 1)) / 10**1.5}
    methods = {
        "`beamform`": partial(dufp.beamform, H, users, **link),
        '`effort="fast"`': partial(dufp.beamform, H, users, effort="fast", **link),
        "Our error-aware WMMSE 100 from RZF": partial(
            baselines.wmmse, H, users, iterations=100, start="rzf", **link
        ),
    }
    for mode, xla in {"graph": False, "XLA": True}.items() if has_sionna else ():
        methods[f"Sionna's RZF, {mode}"] = compiled(
            lambda h: rzf_precoding_matrix(h, noise), h, xla
        )
    kind = "3GPP UMi" if has_sionna else "Rayleigh"
    title = f"One 100 MHz carrier: 273 resource blocks of 32 x 8, {kind}, NMSE -15 dB"
    report(title, side_by_side(methods), scorer(H, **link))
