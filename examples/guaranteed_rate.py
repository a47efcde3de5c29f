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
from support.outage import drawn_rates, power_db
from support.plots import save
from support.tables import write_table

options = parse_options(__doc__)
s = options.settings
count, floors = (8, (1.0,)) if options.tiny else (64, (1.0, 1.5, 2.0, 2.5, 3.0, 3.5))
antennas, users, limit, error_variance, draws = 4, 3, 1000.0, 0.01, 4000
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
link = {"power": limit, "error_variance": error_variance, "objective": "least_power"}
STYLES = {
    "beamform (ours)": curves.OURS | {"linewidth": 2},
    "Bernstein's relaxation in CVXPY": curves.GREEN,
    "Optimum that ignores the errors": curves.BLACK | {"markersize": 6},
}
# The table counts the channels that are out of reach.
warnings.filterwarnings("ignore", "The floors are out of reach")


def with_drawn_margins(floor: float) -> np.ndarray:
    """Duality, with each user's floor moved until it holds on draws of its own."""
    raised = np.full((count, users), floor)
    for _ in range(2 if options.tiny else 12):
        V = baselines.least_power(H, **link, min_rate=raised)
        rates = drawn_rates(H, V, error_variance, draws, s.draw_seed + 1)
        raised = np.maximum(raised + floor - np.quantile(rates, s.gamma, -1), 0)
    return baselines.least_power(H, **link, min_rate=raised)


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
        "Duality, drawn margins": with_drawn_margins(floor),
    }
    # A method that finds the floors out of reach gives full power, or nothing.
    powers = {method: power_db(V) for method, V in beamformers.items()}
    solved = {x: np.isfinite(p) & (p < 10 * np.log10(0.99 * limit)) for x, p in powers.items()}
    common = np.all(list(solved.values()), 0)
    for method, V in beamformers.items():
        outage = (drawn_rates(H, V, error_variance, draws, s.draw_seed) < floor).mean(-1)
        # The draws' own noise is a fifteenth of gamma.
        is_kept = solved[method] & (outage.max(1) <= 1.25 * s.gamma)
        row = {"min_rate": floor, "method": method, "solved_percent": 100 * solved[method].mean()}
        row |= {"kept_percent": 100 * is_kept.mean(), "solved_by_all": common.sum()}
        row |= {"power_db": powers[method][common].mean()}
        rows.append(row | {"outage_percent": 100 * outage[solved[method]].mean()})

figure = Figure(figsize=(10, 3.7), layout="constrained")
panels = {
    "outage_percent": ("It keeps the promise", "Time under the guaranteed rate (%)"),
    "power_db": ("with less power than the safe bound", "Power over noise (dB)"),
    "kept_percent": ("and on more channels", "Channels with the promise kept (%)"),
}
for axes, (column, (title, label)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    curves.draw(axes, rows, "min_rate", column, STYLES)
    axes.set(title=title, xlabel="Guaranteed rate (bit/s/Hz)", ylabel=label, xticks=floors)
figure.axes[0].axhline(100 * s.gamma, color="#555555", linestyle=":")
figure.axes[0].annotate(f"Allowed: {100 * s.gamma:g} %", (floors[0], 100 * s.gamma + 2))
settings = {"antennas": antennas, "users": users, "power": limit, "error_variance": error_variance}
settings |= {"gamma": s.gamma, "channels": count, "draws": draws, "test_seed": s.test_seed}
write_table(options.out / "guaranteed_rate.csv", rows, settings)
save(figure, options.out / "guaranteed_rate", column_width=3.2)
