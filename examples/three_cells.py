"""Three neighbouring cells that beamform alone, that coordinate, and that send jointly."""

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

SITES, NMSE_DB = 3, -15

options = parse_options(__doc__)
count = {"full": 128, "quick": 32, "tiny": 2}[options.scale]
antennas, users = (1, 3) if options.tiny else (8, 9)
seed = options.settings.test_seed
H, gains = dufp.channels.network(count, SITES, antennas, users, seed=seed)  # gains: [n, S, K]
serving = gains == gains.max(1, keepdims=True)

# Each link's error is in proportion to its gain.
variances = 10 ** (NMSE_DB / 10) * gains.repeat(antennas, 1).swapaxes(1, 2)
C = variances[..., None] * np.eye(SITES * antennas)
own = serving.repeat(antennas, 1)

methods = {
    "beamform": lambda **cell: dufp.beamform(**cell, effort="fast" if options.tiny else None)
}
if not options.tiny:
    methods["Error-aware WMMSE 100"] = lambda **cell: baselines.wmmse(
        **cell, iterations=100, start="rzf"
    )
    methods["Error-aware RZF"] = baselines.rzf

rows = []
for snr_db in (-10, 0, 10, 20):
    # The gain at a cell's edge and the noise are 1.
    power = 10 ** (snr_db / 10)
    joint = {"H": H, "site_power": [power] * SITES, "noise": 1.0, "error_covariance": C}
    coordinated = joint | {"serving": serving}
    # Alone, a site knows its own users' channels, and the others' mean interference as noise.
    alone = coordinated | {"H": H * own, "error_covariance": C * own.swapaxes(1, 2)[..., None]}
    alone["noise"] = 1 + power * (gains * ~serving).sum(1)
    for mode, cell in {"Joint": joint, "Coordinated": coordinated, "Alone": alone}.items():
        rates = {
            method: dufp.robust_wsr(H, solve(**cell), error_covariance=C, num_draws=400).astype(
                float
            )
            for method, solve in methods.items()
        }
        for method, rate in rates.items():
            behind = rates["beamform"] - rate
            row = {"snr_db": snr_db, "mode": mode, "method": method, "robust_wsr": rate.mean()}
            rows.append(row | {"behind": behind.mean(), "interval_95": interval_of_mean(behind)})

figure = Figure(figsize=(9, 3.8), layout="constrained")
panels = figure.subplots(1, 3, sharey=True)
for axes, mode in zip(panels, ("Alone", "Coordinated", "Joint"), strict=True):
    for method, style in zip(methods, LINES, strict=False):
        curve = [row for row in rows if (row["mode"], row["method"]) == (mode, method)]
        axes.plot(
            *([row[key] for row in curve] for key in ("snr_db", "robust_wsr")),
            label=method,
            **style,
        )
    axes.set(title=mode, xlabel="SNR at the cell edge (dB)")
    axes.grid(alpha=0.25)
panels[0].set_ylabel("Robust WSR of the network (bit/s/Hz)")
settings = {"sites": SITES, "antennas": antennas, "users": users, "nmse_db": NMSE_DB}
write_table(options.out / "three_cells.csv", rows, settings | {"networks": count, "seed": seed})
save(figure, options.out / "three_cells")
