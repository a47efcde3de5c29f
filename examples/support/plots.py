"""Plots in which curves that coincide can be told apart, also in greyscale."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from keras_dufp.files import atomic_path
from support.tables import Row

# Markers are hollow and differ in shape and size, so none hides another.
STYLES = {
    "4PGD": {"color": "#0072B2", "marker": "^", "linestyle": "-", "markersize": 6},
    "8PGD": {"color": "#D55E00", "marker": "v", "linestyle": "--", "markersize": 6},
    "WMMSE": {"color": "#000000", "marker": "o", "linestyle": "-", "markersize": 9},
    "FP": {"color": "#777777", "marker": "x", "linestyle": ":", "markersize": 5},
    "DL-UI": {"color": "#CC79A7", "marker": "D", "linestyle": "-.", "markersize": 5},
    "Error-aware WMMSE": {"color": "#009E73", "marker": "s", "linestyle": "--", "markersize": 6},
    "Error-aware RZF": {"color": "#E69F00", "marker": "+", "linestyle": ":", "markersize": 7},
    "beamform (ours)": {"color": "#5B2C83", "marker": "*", "linestyle": "-", "markersize": 9},
}
# For other methods, ours first.
LINES = [
    STYLES[name] | {"fillstyle": "none", "linewidth": 1.1}
    for name in ("beamform (ours)", "Error-aware WMMSE", "Error-aware RZF", "WMMSE")
]


def draw_curves(axes: Axes, rows: Sequence[Row], x: str, y: str, error: str | None = None) -> None:
    for method, style in STYLES.items():
        if points := [row for row in rows if row["method"] == method]:
            xs, ys = ([row[key] for row in points] for key in (x, y))
            axes.plot(xs, ys, label=method, fillstyle="none", linewidth=1.1, **style)
            if error:
                bars = [row[error] for row in points]
                axes.errorbar(xs, ys, bars, fmt="none", ecolor=style["color"], capsize=2, lw=0.8)
    ticks = sorted({row[x] for row in rows})
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.grid(alpha=0.25)


def plot_rates(
    rows: Sequence[Row], x: str, label: str, path: Path, zoom: tuple[float, float]
) -> None:
    """The rates, and beside them the paired differences within `zoom`."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    rates, differences = figure.subplots(1, 2)
    draw_curves(rates, rows, x, "robust_wsr")
    rates.set(xlabel=label, ylabel="Robust WSR (bit/s/Hz)")
    draw_curves(differences, rows, x, "difference", "interval_95")
    differences.set(
        xlabel=label,
        ylabel=f"Gain over {rows[0]['reference']} (bit/s/Hz), 95 % interval",
        ylim=zoom,
    )
    save(figure, path)


def save(figure: Figure, path: Path, column_width: float = 2.1) -> None:
    """Add the legend of the first axes, and write PNG and PDF."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        columns = int(figure.get_figwidth() / column_width)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    for suffix in (".png", ".pdf"):
        with atomic_path(path.with_suffix(suffix), overwrite=True) as partial:
            figure.savefig(partial, dpi=150)
    print(f"Wrote {path}.png and .pdf")
