"""Own problems: time and quality beside SciPy and CVXPY, first calls, and growth.

Run it on a quiet Linux machine. It needs CVXPY.
"""

import os

# On matrices so small, threads only slow SciPy down. OpenBLAS reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import keras_dufp as dufp
from benchmarks import goal_cases
from benchmarks.latency import run_python
from benchmarks.timing import figure, print_table, side_by_side
from examples.support import convex, slsqp

_CHANNELS, _TINY_CHANNELS = 256, 8
# Linux keeps `ru_maxrss` across `exec`, so the parent's peak would show through it.
_ALONE = """
import functools, pathlib, re, keras_dufp as dufp
from benchmarks import goal_cases, timing
H, link = goal_cases.{case}
found = timing.side_by_side({{"": functools.partial(dufp.beamform, H, **link)}}, rounds=3)[""]
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(found.first, found.median, int(peak) * 1024 / 1e9)
"""


def _once(peer: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """A peer that takes the channels one by one is slow enough to need no repeats."""
    start = time.perf_counter()
    V = peer()
    return time.perf_counter() - start, V


def _ours(H: np.ndarray, link: dict[str, Any]) -> tuple[float, np.ndarray]:
    found = side_by_side({"": partial(dufp.beamform, H, **link)}, rounds=3)[""]
    return found.median, found.result


def _alone(case: str) -> list[float]:
    """The first call, a later one and the peak memory, in a process that has compiled nothing."""
    return [float(x) for x in run_python("-c", _ALONE.format(case=case)).split()]


def beside_slsqp(count: int, tiny: bool) -> None:
    cases = {
        "Energy efficiency, 4 x 4": goal_cases.efficiency(count),
        "Three sensing floors, 8 x 4": goal_cases.sensing(count),
        "An interference cap, 4 x 4": goal_cases.interference(count),
    }
    rows = []
    for title, (H, link) in list(cases.items())[: 1 if tiny else None]:
        given = {name: x for name, x in link.items() if name not in ("objective", "circuit_power")}
        if "circuit_power" in link:
            start = dufp.baselines.efficient_rzf(H, **link)
            objective = slsqp.efficiency(link["circuit_power"])
        else:
            start = dufp.baselines.rzf(H, link["power"], error_variance=link["error_variance"])
            objective = slsqp.sum_rate
        ours = _ours(H, link)
        peer = _once(partial(slsqp.solve, H, start, objective, **given))
        for method, (seconds, V) in {"`beamform`": ours, "SLSQP": peer}.items():
            found = dufp.assess(H, V.astype(H.dtype), **link)
            is_over = (found.readings > 1.001 * link.get("probe_cap", np.inf)).any(-1)
            met = (found.shortfall == 0) & ~is_over & (found.power <= 1.001 * link["power"])
            speed = figure(1e3 * seconds), figure(seconds / ours[0])
            rows.append([title, method, *speed, f"{found.objective.mean():.3f}", met.sum()])
    header = ["Problem", "Method", "ms", "Over ours", "Robust objective", "Constraints met on"]
    print_table(f"{count} channels, beside SLSQP with exact gradients", header, rows)


def beside_cvxpy(count: int, tiny: bool) -> None:
    rows = []
    for antennas, users in [(4, 4)] if tiny else [(4, 4), (32, 8)]:
        H, link = goal_cases.least_power(count, antennas, users)
        program = convex.cone_program(antennas, users, link["min_rate"])
        program(H[:1])
        runs = {"CVXPY with Clarabel": _once(partial(program, H)), "`beamform`": _ours(H, link)}
        # From here on, `beamform` runs this problem in C.
        dufp.compile_ahead(antennas, users, native=True, **link)
        runs["`beamform`, native"] = _ours(H, link)
        slowest, best = runs["CVXPY with Clarabel"]
        least = np.linalg.norm(best, axis=(1, 2)) ** 2
        is_feasible = (least > 0) & (least <= link["power"])
        for method, (seconds, V) in runs.items():
            found = dufp.assess(H, V.astype(H.dtype), **link)
            met = is_feasible & (found.shortfall == 0)
            excess = 10 * np.log10(found.power[met] / least[met]).mean()
            quality = f"{excess:.3f}", f"{met.sum()} of {is_feasible.sum()}"
            speed = figure(1e3 * seconds), figure(slowest / seconds)
            rows.append([f"{antennas} x {users}", method, *speed, *quality])
    header = ["Size", "Method", "ms", "Times as fast", "dB over the optimum", "Floors met on"]
    print_table(f"Least power for {count} exact channels", header, rows)


def common_stream(count: int, tiny: bool) -> None:
    rows = []
    for objective in ("sum",) if tiny else ("sum", "proportional_fair"):
        H, link = goal_cases.limited_by_errors(count, objective)
        links = {"without": link, "with": link | {"common_stream": True}}
        runs = side_by_side({name: partial(dufp.beamform, H, **x) for name, x in links.items()}, 3)
        values = [dufp.assess(H, runs[x].result, **links[x]).objective.mean() for x in links]
        times = [1e3 * timing.median for timing in runs.values()]
        speed = map(figure, (*times, times[1] / times[0]))
        rows.append([f"`{objective}`", *speed, *(f"{x:.3f}" for x in values)])
    header = ["Objective", "Without (ms)", "With (ms)", "Ratio", "Value without", "Value with"]
    print_table(f"A common stream, for {count} channels of 4 x 4 at 20 dB", header, rows)


def first_calls(count: int, tiny: bool) -> None:
    cases = {
        "The plain sum rate": f"limited_by_errors({count}, 'sum')",
        "Energy efficiency": f"efficiency({count})",
        "Least power": f"least_power({count}, 4, 4)",
        "An interference cap": f"interference({count})",
    }
    firsts = {title: _alone(x)[0] for title, x in list(cases.items())[: 1 if tiny else None]}
    plain = next(iter(firsts.values()))
    rows = [[title, f"{x:.1f}", f"{x / plain:.1f}"] for title, x in firsts.items()]
    print_table("The first call of a process, at 4 x 4", ["Problem", "s", "Over first row"], rows)


def growth(count: int, tiny: bool) -> None:
    sizes = [(4, 2, 1)] if tiny else [(8, 4, 3), (80, 4, 3), (8, 40, 3), (8, 4, 30)]
    found = [_alone(f"sensing({count}, *{size})") for size in sizes]
    rows = [
        [*size, figure(1e3 * later), figure(later / found[0][1]), f"{first:.1f}", f"{peak:.2f}"]
        for size, (first, later, peak) in zip(sizes, found, strict=True)
    ]
    header = ["Antennas", "Users", "Probes", "ms", "Over first row", "First call (s)", "Peak GB"]
    print_table(f"Growth, for {count} channels with sensing floors", header, rows)


PARTS = {
    "slsqp": beside_slsqp,
    "cvxpy": beside_cvxpy,
    "common": common_stream,
    "first": first_calls,
    "growth": growth,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may repeat")
    parser.add_argument("--tiny", action="store_true", help="only shows that it runs")
    args = parser.parse_args(arguments)
    # The tables count those channels.
    warnings.filterwarnings("ignore", "The floors are out of reach")
    for name in args.only or PARTS:
        PARTS[name](_TINY_CHANNELS if args.tiny else _CHANNELS, args.tiny)


if __name__ == "__main__":
    main()
