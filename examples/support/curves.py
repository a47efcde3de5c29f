"""The table and the plot of several methods' sum rates against one setting."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_dufp.evaluation import interval_of_mean
from support.plots import LINES, save
from support.tables import write_table


def report(
    path: Path,
    rates: Mapping[float, Mapping[str, np.ndarray]],
    setting: str,
    label: str,
    settings: Mapping[str, Any],
) -> None:
    """`rates` has, for each value of `setting`, each method's rate on each channel, ours first."""
    rows = []
    for value, methods in rates.items():
        ours = next(iter(methods.values()))
        for method, rate in methods.items():
            behind = np.asarray(ours - rate, float)
            row = {setting: value, "method": method, "sum_rate": float(np.mean(rate))}
            rows.append(row | {"behind": behind.mean(), "interval_95": interval_of_mean(behind)})
    write_table(path.with_suffix(".csv"), rows, settings)

    figure = Figure(figsize=(6.2, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, style in zip(methods, LINES, strict=False):
        curve = [row["sum_rate"] for row in rows if row["method"] == method]
        axes.plot(list(rates), curve, label=method, **style)
    axes.set(xlabel=label, ylabel="Sum rate (bit/s/Hz)", xticks=list(rates))
    axes.grid(alpha=0.25)
    save(figure, path)
