"""Paired comparisons, and CSV files that carry their settings."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_dufp.files import atomic_path
from keras_dufp.scores.evaluation import interval_of_mean

Row = dict[str, Any]


def compare(
    scores: Mapping[str, np.ndarray], reference: str, score: str = "robust_wsr", **columns: Any
) -> list[Row]:
    """One row for each method: its mean, and its paired difference from `reference`."""
    return [
        {
            **columns,
            "method": method,
            score: float(values.mean()),
            "reference": reference,
            "difference": float((values - scores[reference]).mean()),
            "interval_95": interval_of_mean(values - scores[reference]),
        }
        for method, values in scores.items()
    ]


def write_table(path: Path, rows: Sequence[Row], settings: Mapping[str, Any]) -> None:
    """Print the rows, and write them with the settings as further columns."""
    lines = [[f"{x:.4f}" if isinstance(x, float) else str(x) for x in r.values()] for r in rows]
    lines.insert(0, list(rows[0]))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    full = [row | {name: x for name, x in settings.items() if name not in row} for row in rows]
    with atomic_path(path, overwrite=True) as partial, partial.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(full[0]), lineterminator="\n")
        writer.writeheader()
        for row in full:
            writer.writerow({k: f"{x:.6g}" if isinstance(x, float) else x for k, x in row.items()})
    print(f"Wrote {path}")
