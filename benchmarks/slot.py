"""The C export beside NumPy, XLA and extrapolated WMMSE. Run it on a quiet machine."""

import argparse
import contextlib
import ctypes
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from benchmarks import cases
from benchmarks.timing import figure, print_table
from keras_dufp.arguments.problems import Problem
from keras_dufp.baselines.rules.extrapolation import extrapolated
from keras_dufp.batching.plans import plan_of
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.export.c import library, native
from keras_dufp.export.c.interface import Interface, runtime
from keras_dufp.export.subject import Subject
from keras_dufp.solvers import search, strategy

# Channels, antennas and users.
SLOTS = [(273, 32, 8), (68, 64, 16), (217, 28, 7), (106, 48, 12)]
SINGLES = [(1, 4, 4), (1, 6, 3)]
PEER_CASES = {
    "The paper's cell, 800 of 4 x 4": cases.paper_cell,
    "Three cells, 80 of 3 x 8 x 9 users": cases.three_cells,
}
_ROUNDS, _SECONDS_PER_ROUND = 9, 0.04
_ROOT = Path(__file__).parents[1]

# It runs one call, and gives the time that this took.
Timed = Callable[[], float]

_WORKER = """
import pickle, runpy, sys, time, keras_dufp as dufp
functions = {"beamform": dufp.beamform, "rzf": runpy.run_path(sys.argv[1])["rzf"]}
calls = {}
while sys.stdin.buffer.peek():
    key, *new = pickle.load(sys.stdin.buffer)
    name, H, keywords = calls.setdefault(key, new)
    start = time.perf_counter()
    functions[name](H, **keywords)
    print(time.perf_counter() - start, flush=True)
"""
_PEAK = """
float multiply_adds(int rounds, float x)
{
    vec totals[12];
    UNROLL for (int i = 0; i < 12; i++)
        totals[i] = splat(i);
    for (int round = 0; round < rounds / (12 * LANES); round++)
        UNROLL for (int i = 0; i < 12; i++)
            totals[i] = totals[i] * x + x;
    UNROLL for (int i = 1; i < 12; i++)
        totals[0] *= totals[i];
    return LANE(totals[0], 0);
}
"""


class Worker:
    """Another process, in which `beamform` runs under XLA and NumPy has one thread."""

    def __init__(self, process: subprocess.Popen) -> None:
        self._process, self._count = process, 0
        # So that no first call includes the imports.
        self.timed("rzf", np.ones((1, 1, 1), np.complex64), power=1.0, error_variance=0.0)()

    def timed(self, name: str, H: np.ndarray, **keywords: Any) -> Timed:
        self._count += 1
        key, messages = self._count, [(self._count, name, H, keywords)]

        def call() -> float:
            assert self._process.stdin is not None and self._process.stdout is not None
            self._process.stdin.write(pickle.dumps(messages.pop() if messages else (key,)))
            self._process.stdin.flush()
            return float(self._process.stdout.readline())

        return call


@contextlib.contextmanager
def worker(checkout: Path) -> Iterator[Worker]:
    command = [sys.executable, "-c", _WORKER, str(_ROOT / "benchmarks/numpy_peers.py")]
    settings = {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=checkout, env=os.environ | settings, **pipes) as process:
        yield Worker(process)


def seconds_of(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def exported(effort: str, H: np.ndarray) -> tuple[library.Call, float]:
    """The pretrained model in C, and the time that `export_model` took with its check."""
    sizes: dict[str, Any] = {"antennas": H.shape[1], "users": H.shape[2]}
    model = dufp.AdaptiveBeamformer.pretrained(effort, error_variance=0.05)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "slot.c")
        seconds = seconds_of(partial(dufp.export_model, model, path, **sizes))
        code = library.build(path.read_text(), {"slot.h": path.with_suffix(".h").read_text()})
    subject = Subject(model, **sizes)
    interface = Interface("slot", subject.inputs, {"beamformer": subject.inputs["channel"]})
    return library.Call(library.load(code), interface, {"channel": H, **subject.defaults}), seconds


def in_c(kernel: Callable, H: np.ndarray, link: Mapping[str, Any]) -> library.Call:
    """Any solver of a `Link`, through the same generator as the exports."""
    problem = Problem.of(H.astype(np.complex64), link).simplest()
    plan = plan_of(problem, 1, {})

    def solve(chunk: dict[str, Any]) -> tf.Tensor:
        link = link_of(chunk, tf.float32)
        return link.beamformer(kernel(link))

    code = library.build(native.source_for(solve, plan))
    return library.Call(library.load(code), native.interface_for(plan), problem)


def multiply_adds(effort: str, antennas: int, users: int) -> int:
    """Those of one channel's matrix products and inverses. All else counts for nothing."""
    refinement = dufp.AdaptiveBeamformer.pretrained(effort).refinement
    layers, units = refinement.num_layers, refinement.units
    layers = strategy.needed_layers(layers, antennas, users) if refinement.skips_layers else layers
    gram, beams = 2 * antennas * users * (users + 1), 4 * antennas * users**2
    inverse = 2 * users**2 * (users + 1)
    # For each unit: the features, both inputs of the second stage, the controls and the messages.
    # Each layer but the first also reads the memory.
    inputs = layers * (16 + 2 * units + 6 + users) + (layers - 1) * units
    network = users * units * inputs
    return gram + beams + (layers + 1) * inverse + network


def rate(H: np.ndarray, V: np.ndarray, **link: Any) -> float:
    return float(dufp.robust_wsr(H, V, **link).mean(dtype=float))


class Benchmark:
    def __init__(self, today: Worker, other: Worker | None, statistic: Callable) -> None:
        self._today, self._statistic = today, statistic
        self._checkouts = {"": today} | ({", of the other checkout": other} if other else {})

    def side_by_side(self, *methods: Timed) -> list[float]:
        """The methods take turns, so that a busy spell of the machine slows them all."""
        samples: list[list[float]] = [[] for _ in methods]
        for _ in range(_ROUNDS):
            for method, own in zip(methods, samples, strict=True):
                method()
                deadline = time.perf_counter() + _SECONDS_PER_ROUND
                own.append(method())
                while time.perf_counter() < deadline:
                    own.append(method())
        return [float(self._statistic(x)) for x in samples]

    def slots(self, sizes: list[tuple[int, int, int]]) -> None:
        burn = library.load(library.build(runtime("vectors.h") + _PEAK)).multiply_adds
        peak = partial(seconds_of, partial(burn, 10**7, ctypes.c_float(0.5)))
        columns = {}
        for count, antennas, users in sizes:
            H = dufp.channels.rayleigh(count, antennas, users, cases.SEED)
            title = f"{count} of {antennas} x {users}"
            columns[title] = self._slot(H, peak)
        _print_columns("A slot", columns)

    def _slot(self, H: np.ndarray, peak: Timed) -> dict[str, str]:
        (fast, exporting), (default, _) = exported("fast", H), exported("default", H)
        xla_fast = self._today.timed("beamform", H, effort="fast")
        first_call = xla_fast()
        compiling = seconds_of(
            partial(dufp.compile_ahead, *H.shape[1:], effort="fast", native=True)
        )
        c_fast, c_default, rzf, without, with_native, ten_million, *xla = self.side_by_side(
            partial(seconds_of, fast),
            partial(seconds_of, default),
            self._today.timed("rzf", H, power=10.0, error_variance=0.05),
            xla_fast,
            partial(seconds_of, partial(dufp.beamform, H, effort="fast")),
            peak,
            *(x.timed("beamform", H) for x in self._checkouts.values()),
        )
        share = rate(H, fast()["beamformer"]) / rate(H, default()["beamformer"])
        of_peak = (
            len(H) * multiply_adds(effort, *H.shape[1:]) / 1e7 * ten_million / seconds
            for effort, seconds in (("fast", c_fast), ("default", c_default))
        )
        return {
            '`"fast"` in C, one core': _ms(c_fast),
            "NumPy's RZF, one core": _beside(rzf, c_fast),
            'Rate of `"fast"` over that of the default': f"{share:.4f}",
            "The default in C, one core": _ms(c_default),
            **self._for_each_checkout("The default under XLA, all cores", xla, c_default),
            '`beamform(effort="fast")` with `native=True`': _ms(with_native),
            "The same under XLA": _beside(without, with_native),
            'First call of `"fast"` under XLA': f"{first_call:.1f} s",
            "`compile_ahead(native=True)`": f"{compiling:.1f} s ({compiling / first_call:.1f}x)",
            "`export_model`, with its check": f"{exporting:.1f} s ({exporting / first_call:.1f}x)",
            'Share of the float32 peak, `"fast"` and default': ", ".join(
                f"{100 * x:.0f} %" for x in of_peak
            ),
        }

    def _for_each_checkout(self, name: str, times: list[float], ours: float) -> dict[str, str]:
        return {name + x: _beside(y, ours) for x, y in zip(self._checkouts, times, strict=True)}

    def singles(self) -> None:
        columns = {}
        for count, antennas, users in SINGLES:
            H = dufp.channels.rayleigh(count, antennas, users, cases.SEED)
            call, exporting = exported("default", H)
            theirs = [x.timed("beamform", H) for x in self._checkouts.values()]
            first_call = theirs[0]()
            c, *xla = self.side_by_side(partial(seconds_of, call), *theirs)
            columns[f"{antennas} x {users}"] = {
                "The default in C": _ms(c),
                **self._for_each_checkout("`beamform` under XLA", xla, c),
                "First call under XLA": f"{first_call:.1f} s",
                "`export_model`": f"{exporting:.1f} s ({exporting / first_call:.1f}x)",
            }
        _print_columns("One channel", columns)

    def peers(self) -> None:
        columns = {title: self._peers(*make()) for title, make in PEER_CASES.items()}
        _print_columns("Robust WSR in the same time, all in C on one core", columns)

    def _peers(self, H: np.ndarray, link: dict[str, Any]) -> dict[str, str]:
        is_textbook = "serving" not in link
        cell: dict[str, Any] = {} if is_textbook else {"serving": True}
        layer = dufp.AdaptiveBeamformer.pretrained("fast", **cell).refinement
        weights = layer.get_weights()
        ours = in_c(lambda x: layer.solve(x, None, *map(tf.constant, weights)), H, link)

        def peer(selects: bool, iterations: int) -> library.Call:
            def solve(x: Any) -> Any:
                weights = x.weights * search.greedy(x) if selects else x.weights
                return extrapolated(x._replace(weights=weights), iterations)

            return in_c(solve, H, link)

        def timed(*calls: library.Call) -> list[float]:
            return self.side_by_side(*(partial(seconds_of, x) for x in calls))

        # Two counts give the cost of an iteration. The peer's count is then rounded up.
        rows = {'`"fast"`': (ours, "")}
        for name, selects in {"Extrapolated WMMSE": False, "With greedy selection": True}.items():
            if is_textbook or not selects:
                own, few, many = timed(ours, peer(selects, 2), peer(selects, 12))
                count = max(0, math.ceil(2 + 10 * (own - few) / (many - few)))
                rows[name] = peer(selects, count), f", {count} iteration" + "s" * (count != 1)
        times = timed(*(call for call, _ in rows.values()))
        return {
            name: f"{rate(H, call()['beamformer'], **link):.2f} in {_ms(seconds)}{note}"
            for (name, (call, note)), seconds in zip(rows.items(), times, strict=True)
        }


def _ms(seconds: float) -> str:
    return f"{figure(1e3 * seconds)} ms"


def _beside(seconds: float, ours: float) -> str:
    return f"{_ms(seconds)} ({seconds / ours:.1f}x)"


def _print_columns(title: str, columns: Mapping[str, Mapping[str, str]]) -> None:
    names = next(iter(columns.values()))
    rows = [[name, *(x.get(name, "") for x in columns.values())] for name in names]
    print_table(title, ["", *columns], rows)


def main() -> None:
    parts = ("slots", "near", "single", "peers")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=parts, help="may be repeated")
    parser.add_argument("--against", type=Path, help="another checkout, whose default is timed too")
    parser.add_argument(
        "--least", action="store_true", help="take least times, not medians: for a busy machine"
    )
    args = parser.parse_args()
    chosen = args.only or parts
    with contextlib.ExitStack() as stack:
        today = stack.enter_context(worker(_ROOT))
        other = stack.enter_context(worker(args.against.resolve())) if args.against else None
        benchmark = Benchmark(today, other, np.min if args.least else np.median)
        if sizes := SLOTS[:2] * ("slots" in chosen) + SLOTS[2:] * ("near" in chosen):
            benchmark.slots(sizes)
        if "single" in chosen:
            benchmark.singles()
        if "peers" in chosen:
            benchmark.peers()


if __name__ == "__main__":
    main()
