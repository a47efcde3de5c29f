"""Energy efficiency against rate, and against the power limit."""

import support.quiet  # noqa: F401

# isort: split
import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from keras_dufp import baselines
from support import curves
from support.options import parse_options
from support.plots import save
from support.tables import Row, compare, write_table

options = parse_options(__doc__)
s = options.settings
count, effort = (8, "fast") if options.tiny else (512, "default")
antennas, users, error_variance, circuit_power = 4, 4, 0.05, 1.0
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
STYLES = {
    "beamform": curves.OURS,
    "Dinkelbach on error-aware WMMSE": curves.GREEN,
    "Error-aware RZF at its best power": curves.ORANGE,
    "Error-aware WMMSE for the sum rate": curves.BLACK,
}


def point(sweep: str, limit_db: float, assumed: float, wmmse_db: float) -> list[Row]:
    """Methods that assume more circuit power than there is give up efficiency for rate."""
    link = {"power": 10 ** (limit_db / 10), "error_variance": error_variance}
    goal = link | {"objective": "energy_efficiency", "circuit_power": assumed}
    beamformers = [
        dufp.beamform(H, **goal, effort=effort),
        baselines.dinkelbach(H, **goal),
        baselines.efficient_rzf(H, **goal),
        baselines.wmmse(H, **link | {"power": 10 ** (wmmse_db / 10)}, iterations=100, start="rzf"),
    ]
    rates, efficiencies = {}, {}
    for method, V in zip(STYLES, beamformers, strict=True):
        rates[method] = dufp.robust_wsr(H, V, error_variance, seed=s.draw_seed).astype(float)
        efficiencies[method] = rates[method] / (np.linalg.norm(V, axis=(1, 2)) ** 2 + circuit_power)
    columns = {"limit_db": limit_db, "assumed_circuit_power": assumed, "wmmse_db": wmmse_db}
    rows = compare(efficiencies, "beamform", "efficiency", sweep=sweep, **columns)
    return [row | {"robust_wsr": rates[row["method"]].mean()} for row in rows]


# The circuit power that is assumed, and the power in dB that takes WMMSE to about the same rate.
pairs = [(0.1, -6), (0.3, -3), (1.0, 0), (3.0, 3), (8.0, 6), (20.0, 9), (60.0, 12), (300.0, 15)]
limits = (0,) if options.tiny else range(-10, 21, 5)
trade = [row for pair in pairs[: 1 if options.tiny else None] for row in point("rate", 20, *pair)]
by_limit = [row for limit_db in limits for row in point("limit", limit_db, circuit_power, limit_db)]

figure = Figure(figsize=(9, 4.2), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
curves.draw(left, trade, "robust_wsr", "efficiency", STYLES)
curves.draw(right, by_limit, "limit_db", "efficiency", STYLES)
left.set(xlabel="Robust WSR (bit/s/Hz)", ylabel="Robust WSR / (power + circuit power)")
right.set(xlabel="Power limit over noise (dB)", ylim=(0, None))
settings = {"antennas": antennas, "users": users, "error_variance": error_variance}
settings |= {"circuit_power": circuit_power, "channels": count, "test_seed": s.test_seed}
write_table(options.out / "energy_efficiency.csv", trade + by_limit, settings)
save(figure, options.out / "energy_efficiency", column_width=4)
