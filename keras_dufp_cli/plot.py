"""The picture of `keras-dufp evaluate --plot`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_dufp.files import atomic_path

SUFFIXES = (".png", ".pdf", ".svg")
_MOST_POINTS = 500
_DASHES = ("-", "--", "-.")
_SCHEDULES_IN_A_ROW = 3
# In inches.
_WIDTH, _DISTRIBUTIONS_HEIGHT, _SCHEDULE_HEIGHT = 11, 4, 1.9


class Result(NamedTuple):
    """What one method achieved."""

    robust_wsr: np.ndarray  # Of each channel or carrier
    outage_rates: np.ndarray  # Of each user who counts
    first_carrier: np.ndarray | None  # Its beamformers, [F, L, K N]


def save(
    path: str, results: Mapping[str, Result], gamma: float, user_antennas: int, overwrite: bool
) -> None:
    from matplotlib.figure import Figure

    schedules = {
        label: power_shares(x.first_carrier, user_antennas)
        for label, x in results.items()
        if x.first_carrier is not None
    }
    rows = math.ceil(len(schedules) / _SCHEDULES_IN_A_ROW)
    heights = [_DISTRIBUTIONS_HEIGHT, _SCHEDULE_HEIGHT * rows + 0.6 * bool(rows)]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    if schedules:
        upper, lower = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
        _draw_distributions(upper, results, gamma, "carrier")
        _draw_schedules(lower, schedules, rows)
    else:
        _draw_distributions(figure, results, gamma, "channel")
    with atomic_path(path, overwrite=overwrite) as partial:
        figure.savefig(partial, format=Path(path).suffix[1:].lower(), dpi=150)


def power_shares(V: np.ndarray, user_antennas: int) -> np.ma.MaskedArray:
    """Each user's share of each band's power, `[K, F]`; masked where the user is not served."""
    powers = (abs(V.astype(complex)) ** 2).sum(1).reshape(len(V), -1, user_antennas).sum(-1).T
    return np.ma.masked_equal(powers, 0) / np.ma.masked_equal(powers.sum(0), 0)


def _draw_distributions(
    figure: Any, results: Mapping[str, Result], gamma: float, unit: str
) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for index, result in enumerate(results.values()):
        # Good methods lie on top of each other, so their dashes differ too.
        style = {"color": f"C{index % 10}", "linestyle": _DASHES[index % 3]}
        for panel, values in zip(panels, (result.robust_wsr, result.outage_rates), strict=True):
            shares = np.linspace(0, 1, min(len(values), _MOST_POINTS) + 1)
            steps = np.quantile(values, shares, method="inverted_cdf") if len(values) else [0]
            panel.step(steps, shares, where="post", linewidth=1.3 if index else 2.4, **style)
    for panel, title in zip(panels, (f"Robust WSR of a {unit}", "Rate of a user"), strict=True):
        panel.set(xlabel=f"{title} at {100 * gamma:g} % outage (bit/s/Hz)", ylim=(0, 1))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Share at or below")
    legend = figure.legend(panels[0].lines, list(results), loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_schedules(figure: Any, schedules: Mapping[str, np.ndarray], rows: int) -> None:
    greatest = max(np.ma.filled(shares, 0).max() for shares in schedules.values()) or 1
    columns = min(len(schedules), _SCHEDULES_IN_A_ROW)
    for place, (label, shares) in enumerate(schedules.items(), 1):
        panel = figure.add_subplot(rows, columns, place)
        image = panel.imshow(shares, vmin=0, vmax=greatest, aspect="auto", interpolation="nearest")
        panel.set_title(label, fontsize="medium", parse_math=False)
        panel.locator_params(integer=True, min_n_ticks=1)
    figure.suptitle("Who is served on which band of the first carrier (white: not served)")
    figure.supxlabel("Band", fontsize="medium")
    figure.supylabel("User", fontsize="medium")
    figure.colorbar(image, ax=figure.axes, label="Share of the band's power", aspect=40)
