"""Rate against sensing, by an objective of one's own, and the beam patterns that result."""

import support.quiet  # noqa: F401

# isort: split
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from matplotlib.figure import Figure

import keras_dufp as dufp
from support import curves, slsqp
from support.beams import towards
from support.options import parse_options
from support.plots import save
from support.tables import compare, write_table

options = parse_options(__doc__)
s = options.settings
antennas, users, count, effort = (4, 2, 8, "fast") if options.tiny else (8, 4, 64, "default")
worths = (4.0,) if options.tiny else (0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
targets, power, error_variance = (-40, 0, 30), 100.0, 0.01
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
link = {"power": power, "error_variance": error_variance, "probes": towards(antennas, targets)}


def rate_and_sensing(worth: float) -> Callable[[Any], Any]:
    """The logarithm sees to it that no target is left in the dark."""
    return lambda x: ops.sum(x.rates, axis=-1) + worth * ops.mean(ops.log(x.readings), axis=-1)


def with_slopes(worth: float) -> slsqp.Objective:
    """The same for SciPy, which needs the derivatives written out."""
    return lambda z: (z[0] + worth * np.log(z[2:]).mean(), np.r_[1, 0, worth / z[2:] / len(z[2:])])


def gains(V: np.ndarray, degrees: Any) -> np.ndarray:
    """Over one antenna that sends all the power, `[n, angles]`."""
    return np.einsum("plm,nml->np", towards(antennas, degrees), V @ V.conj().mT).real / power


wmmse = dufp.baselines.wmmse(H, power, error_variance=error_variance, iterations=100, start="rzf")
STYLES = {
    "beamform": curves.OURS,
    "SLSQP with exact gradients": curves.GREEN,
    "Error-aware WMMSE, no sensing": curves.BLACK | {"linestyle": "none"},
}
rows, ours = [], {}
for worth in worths:
    ours[worth] = dufp.beamform(H, **link, objective=rate_and_sensing(worth), effort=effort)
    peer = slsqp.solve(H, wmmse, with_slopes(worth), **link)
    rates, at_targets, values = {}, {}, {}
    for method, V in zip(STYLES, (ours[worth], peer, wmmse), strict=True):
        V = V.astype(H.dtype)
        rates[method] = dufp.robust_wsr(H, V, error_variance, seed=s.draw_seed).astype(float)
        at_targets[method] = np.log(gains(V, targets)).mean(1, float)
        values[method] = rates[method] + worth * at_targets[method]
    for row in compare(values, "beamform", "objective", worth=worth):
        gain_db = 10 / np.log(10) * at_targets[row["method"]].mean()
        rows.append(row | {"robust_wsr": rates[row["method"]].mean(), "gain_db": gain_db})

figure = Figure(figsize=(9, 4.2), layout="constrained")
trade, pattern = figure.subplots(1, 2)
curves.draw(trade, rows, "gain_db", "robust_wsr", STYLES)
trade.set(xlabel="Mean gain towards the targets (dB)", ylabel="Robust WSR (bit/s/Hz)")
angles = np.arange(-90, 91)
shown = [("WMMSE", wmmse, {"color": curves.BLACK["color"], "linestyle": ":"})]
for worth, style in zip(worths[:1:-4], ("-", "--"), strict=False):
    shown.append((f"Worth {worth:g}", ours[worth], {"color": curves.OURS["color"], "ls": style}))
for label, V, style in shown:
    pattern.plot(angles, 10 * np.log10(gains(V, angles).mean(0)), label=label, lw=1.1, **style)
for angle in targets:
    pattern.axvline(angle, color="#999999", linewidth=0.8)
pattern.set(xlabel="Angle (degrees), with the targets marked", ylabel="Mean gain (dB)")
pattern.set(xticks=angles[::30], xlim=(-90, 90))
pattern.legend(loc="upper right", frameon=False, fontsize="small", handlelength=1.5)
settings = {"antennas": antennas, "users": users, "power": power, "error_variance": error_variance}
write_table(options.out / "sensing.csv", rows, settings | {"channels": count, "seed": s.test_seed})
save(figure, options.out / "sensing", column_width=2.9)
