"""The least power for a rate that each user is to have 95 % of the time. It needs CVXPY."""

import support.quiet  # noqa: F401

# isort: split
import warnings

import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from keras_dufp import baselines
from support import convex, curves
from support.options import parse_options
from support.outage import DRAWS, SLACK, drawn_rates, power_db, uses_less, with_drawn_margins
from support.plots import save
from support.tables import write_table

options = parse_options(__doc__)
s = options.settings
count, floors = (8, (1.0,)) if options.tiny else (64, (1.0, 1.5, 2.0, 2.5, 3.0, 3.5))
antennas, users, limit, error_variance = 4, 3, 1000.0, 0.01
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
link = {"power": limit, "error_variance": error_variance, "objective": "least_power"}
STYLES = {
    "beamform (ours)": curves.OURS | {"linewidth": 2},
    "Bernstein's relaxation in CVXPY": curves.GREEN,
    "Optimum that ignores the errors": curves.BLACK | {"markersize": 6},
}
# The table counts the channels that are out of reach.
warnings.filterwarnings("ignore", "The floors are out of reach")

rows = []
for floor in floors:
    relaxation = convex.bernstein(antennas, users, floor, error_variance, s.gamma)
    plotted = [
        dufp.beamform(H, **link, min_rate=floor, gamma=s.gamma),
        relaxation(H),
        baselines.least_power(H, limit, min_rate=floor),
    ]
    beamformers = dict(zip(STYLES, plotted, strict=True)) | {
        "Duality, errors as noise": baselines.least_power(H, **link, min_rate=floor),
        "Duality, drawn margins": with_drawn_margins(H, limit, error_variance, floor, s),
    }
    powers = {method: power_db(V) for method, V in beamformers.items()}
    solved = {method: uses_less(V, limit) for method, V in beamformers.items()}
    common = np.all(list(solved.values()), 0)
    for method, V in beamformers.items():
        outage = (drawn_rates(H, V, error_variance, s.draw_seed) < floor).mean(-1)
        is_kept = solved[method] & (outage.max(1) <= SLACK * s.gamma)
        row = {"min_rate": floor, "method": method, "solved_percent": 100 * solved[method].mean()}
        median = np.median(np.where(solved[method], powers[method], np.inf))
        row |= {"kept_percent": 100 * is_kept.mean(), "median_power_db": median}
        excess = (powers[method] - powers[next(iter(STYLES))])[common].mean()
        row |= {"solved_by_all": common.sum(), "db_over_ours_there": excess}
        rows.append(row | {"outage_percent": 100 * outage[solved[method]].mean()})

figure = Figure(figsize=(10, 3.7), layout="constrained")
panels = {
    "outage_percent": ("Ours keeps the promise,", "Time under the guaranteed rate (%)"),
    "median_power_db": ("with less power than the bound,", "Median power over noise (dB)"),
    "kept_percent": ("and on more channels", "Channels with the promise kept (%)"),
}
for axes, (column, (title, label)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    curves.draw(axes, rows, "min_rate", column, STYLES)
    axes.set(title=title, xlabel="Guaranteed rate (bit/s/Hz)", ylabel=label, xticks=floors)
figure.axes[0].axhline(100 * s.gamma, color="#555555", linestyle=":")
figure.axes[0].annotate(f"Allowed: {100 * s.gamma:g} %", (floors[0], 100 * s.gamma + 3))
settings = {"antennas": antennas, "users": users, "power": limit, "error_variance": error_variance}
settings |= {"gamma": s.gamma, "channels": count, "draws": DRAWS, "test_seed": s.test_seed}
write_table(options.out / "guaranteed_rate.csv", rows, settings)
save(figure, options.out / "guaranteed_rate", column_width=3.2)
