"""Rate against time, beside the strongest peers. Run it on a quiet machine."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import keras_dufp as dufp
from benchmarks import cases
from benchmarks.timing import figure, print_table, side_by_side
from keras_dufp import baselines
from keras_dufp.downlink.structure import structure_of

CASES = {
    "The paper's cell, 800 of 4 x 4": cases.paper_cell,
    "A UMi carrier, 273 of 32 x 8": cases.carrier,
    "A loaded cell, 160 of 16 x 16": cases.loaded_cell,
    "Antenna limits, 32 of 32 x 4 users x 4": cases.several_antennas,
    "Three cells, 80 of 3 x 8 x 9 users": cases.three_cells,
}
EFFORTS = ("fast", "default", "best")
_ITERATIONS = (0, 1, 2, 3, 5, 8, 12, 20, 32, 50, 100, 200)

# For each method: seconds and mean robust WSR.
Curves = dict[str, np.ndarray]


def measure(H: np.ndarray, link: dict[str, Any]) -> Curves:
    peers: dict[str, tuple[Callable, tuple[int, ...]]] = {
        "WMMSE from RZF": (partial(baselines.wmmse, start="rzf"), (1, 3, 10, 100)),
        "Extrapolated WMMSE": (baselines.extrapolated_wmmse, _ITERATIONS),
    }
    if structure_of(link).is_textbook:
        peers["Greedy selection and WMMSE"] = baselines.greedy_wmmse, _ITERATIONS[:-1:2]
    runs = {"beamform": [partial(dufp.beamform, H, effort=x, **link) for x in EFFORTS]}
    for name, (solve, counts) in peers.items():
        runs[name] = [partial(solve, H, iterations=count, **link) for count in counts]
    flat = {f"{name} {i}": run for name, each in runs.items() for i, run in enumerate(each)}
    timings = side_by_side(flat, rounds=3)

    def point(key: str) -> tuple[float, float]:
        return timings[key].median, dufp.robust_wsr(H, timings[key].result, **link).mean(
            dtype=float
        )

    return {
        name: np.array([point(f"{name} {i}") for i in range(len(each))])
        for name, each in runs.items()
    }


def time_to_reach(curves: Curves, rate: float) -> float:
    """The least time at which a peer has this rate, interpolated between its iteration counts."""
    times = [np.inf]
    for name, points in curves.items():
        best = np.maximum.accumulate(points[:, 1])
        if name != "beamform" and best[-1] >= rate:
            first = int(np.argmax(best >= rate))
            near = slice(max(first - 1, 0), first + 1)
            times.append(np.interp(rate, best[near], points[near, 0]))
    return min(times)


def row(title: str, curves: Curves) -> list[str]:
    seconds, rate = curves["beamform"][1]
    ceiling = max(points[:, 1].max() for name, points in curves.items() if name != "beamform")
    ratios = [time_to_reach(curves, share * rate) / seconds for share in (1, 0.999, 0.99)]
    efforts = [f"{x:.2f} in {figure(1e3 * t)} ms" for t, x in curves["beamform"]]
    return [
        title,
        *efforts,
        f"{ceiling:.2f}",
        *(f"{x:.2g}" if x < np.inf else "never" for x in ratios),
    ]


def plot(results: dict[str, Curves], path: Path) -> None:
    fig, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for ax, (title, curves) in zip(axes.flat, results.items(), strict=False):
        rate = curves["beamform"][1, 1]
        for name, points in curves.items():
            style = (
                {"marker": "*", "ms": 12, "ls": "none", "zorder": 3}
                if name == "beamform"
                else {"marker": "."}
            )
            ax.semilogx(1e3 * points[:, 0], points[:, 1] / rate, label=name, **style)
        for effort, (seconds, own) in zip(EFFORTS, curves["beamform"], strict=True):
            ax.annotate(
                effort, (1e3 * seconds, own / rate), (0, 8), textcoords="offset points", ha="center"
            )
        low = min(curves["beamform"][0, 1] / rate - 0.005, 0.97)
        high = max(points[:, 1].max() for points in curves.values()) / rate
        ax.set(title=title, xlabel="Time (ms)", ylabel="Robust WSR over that of default")
        ax.set_ylim(low, high + 0.15 * (high - low))
        ax.grid(alpha=0.3)
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center")
    fig.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/frontier.png"))
    path = parser.parse_args().out
    path.parent.mkdir(parents=True, exist_ok=True)
    results = {title: measure(*make()) for title, make in CASES.items()}
    header = ["Case", *(f"`{x}`" for x in EFFORTS), "Peers' best rate", "100 %", "99.9 %", "99 %"]
    title = "Rate and time; then the best peer's time to a share of the default's rate, over ours"
    print_table(title, header, [row(*item) for item in results.items()])
    plot(results, path)


if __name__ == "__main__":
    main()
