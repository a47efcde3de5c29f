"""Users of two antennas on Sionna's UMi: the true sum rate against the estimate's error."""

import support.quiet  # noqa: F401

# isort: split
import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from keras_dufp import baselines
from keras_dufp.scores.evaluation import interval_of_mean
from support.options import parse_options
from support.plots import LINES, save
from support.tables import write_table
from support.tr38901 import draw_soundings

options = parse_options(__doc__)
drops, bands = {"full": (96, 2), "quick": (32, 2), "tiny": (2, 1)}[options.scale]
antennas, users, size = (4, 2, 2) if options.tiny else (16, 6, 2)
settings = {"antennas": antennas, "users": users, "user_antennas": size, "power_dbm": 44}
settings |= {"noise_dbm": -92, "drops": drops, "bands": bands, "seed": options.settings.test_seed}
power, noise = (10 ** (settings[name] / 10 - 3) for name in ("power_dbm", "noise_dbm"))

still = {"soundings": 1, "bands": bands, "speeds": (0, 0), "seed": settings["seed"]}
true = draw_soundings("umi", drops, antennas, users, user_antennas=size, **still)[:, 0]
gain = np.mean(abs(true.reshape(drops, 1, -1, users, size)) ** 2, (2, 4))  # [drops, 1, K]
error = dufp.channels.rayleigh(drops * bands, antennas, users * size, settings["seed"])
error = error.reshape(true.shape) * np.sqrt(gain).repeat(size, -1)[..., None, :]

cell = {"power": power, "noise": noise, "user_antennas": size}
# Compiling takes most of a tiny run, so that has the least effort and no iterative peer.
effort, rows = "fast" if options.tiny else "default", []
for nmse_db in (-30, -25, -20, -15, -10, -5):
    # An MMSE estimate, whose error is independent of the estimate itself.
    nmse = 10 ** (nmse_db / 10)
    H = (1 - nmse) * true + (nmse * (1 - nmse)) ** 0.5 * error
    aware = cell | {"error_variance": nmse * gain}
    beamformers = {
        "beamform": dufp.beamform(H, **aware, effort=effort),
        "Error-aware RZF": baselines.rzf(H, **aware),
        "Block diagonalisation": baselines.block_diagonalisation(H, **cell),
    }
    if not options.tiny:
        peer = baselines.wmmse(H, **aware, iterations=100, start="rzf")
        beamformers["Error-aware WMMSE 100"] = peer
    rates = {
        method: dufp.wsr(true, V, noise=noise, user_antennas=size).mean(-1, float)
        for method, V in beamformers.items()
    }
    for method, rate in rates.items():
        behind = rates["beamform"] - rate
        row = {"nmse_db": nmse_db, "method": method, "sum_rate": rate.mean()}
        rows.append(row | {"behind": behind.mean(), "interval_95": interval_of_mean(behind)})

figure = Figure(figsize=(6.4, 4.4), layout="constrained")
axes = figure.subplots()
for method, style in zip(rates, LINES, strict=False):
    curve = [(row["nmse_db"], row["sum_rate"]) for row in rows if row["method"] == method]
    axes.plot(*np.transpose(curve), label=method, **style)
axes.set(xlabel="NMSE of the estimate (dB)", ylabel="Sum rate on the true channel (bit/s/Hz)")
axes.grid(alpha=0.25)
write_table(options.out / "multi_antenna_users.csv", rows, settings)
save(figure, options.out / "multi_antenna_users")
