"""The table and the plot of several methods' sum rates along one axis."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from support.plots import STYLES, save
from support.tables import Row, compare, write_table

_STYLES = ("beamform (ours)", "Error-aware WMMSE", "Error-aware RZF", "4PGD", "DL-UI")
_BOUND = {"color": "#555555", "linestyle": ":"}


def report(
    rates: Mapping[Any, Mapping[str, Any]],
    axis: tuple[str, str],
    path: Path,
    settings: Mapping[str, Any],
    bound: str | None = None,
) -> None:
    """`rates[x][method]` has a value for each channel. Differences are from the first method.

    `axis` is the column and the label of x. `bound` names a method that has more to work with.
    """
    rows = []
    for x, by_method in rates.items():
        scores = {name: np.asarray(values, float) for name, values in by_method.items()}
        rows += compare(scores, next(iter(scores)), "sum_rate", **{axis[0]: x})
    write_table(path.with_suffix(".csv"), rows, settings)
    plot(rows, axis, path, bound)


def plot(rows: Sequence[Row], axis: tuple[str, str], path: Path, bound: str | None) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    rates, differences = figure.subplots(1, 2)
    methods = dict.fromkeys(row["method"] for row in rows)
    for method, style in zip(methods, _STYLES, strict=False):
        points = [row for row in rows if row["method"] == method]
        x, rate, difference, interval = (
            [row[key] for row in points]
            for key in (axis[0], "sum_rate", "difference", "interval_95")
        )
        look = (_BOUND if method == bound else STYLES[style]) | {"fillstyle": "none", "lw": 1.1}
        rates.plot(x, rate, label=method, **look)
        differences.errorbar(x, difference, interval, capsize=2, **look)
    rates.set(ylabel="Sum rate (bit/s/Hz)", ylim=(0, None))
    differences.set(ylabel="Difference (bit/s/Hz), 95 % interval")
    for axes in (rates, differences):
        axes.set(xlabel=axis[1], xticks=x)
        axes.grid(alpha=0.25)
    save(figure, path, column_width=2.9)
