"""Curves from the rows of a table, for methods whose names have no style of their own."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from support.plots import LINES, STYLES
from support.tables import Row

OURS, GREEN, ORANGE, BLACK = LINES
BLUE = STYLES["4PGD"] | {"fillstyle": "none", "linewidth": 1.1}


def draw(
    axes: Axes, rows: Sequence[Row], x: str, y: str, styles: Mapping[str, Mapping[str, Any]]
) -> None:
    """One curve for each method that has a style and rows. The first lies on top."""
    for place, (method, style) in enumerate(styles.items()):
        if points := [(row[x], row[y]) for row in rows if row["method"] == method]:
            axes.plot(*zip(*points, strict=True), label=method, zorder=9 - place, **style)
    axes.grid(alpha=0.25)
