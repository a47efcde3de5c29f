"""Robust WSR against SNR, with and without a common stream, which the receivers must cancel."""

import support.quiet  # noqa: F401

# isort: split
import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from support import curves, rate_splitting
from support.options import parse_options
from support.plots import save
from support.tables import compare, write_table

options = parse_options(__doc__)
s = options.settings
count, effort, snrs_db = (8, "fast", (20,)) if options.tiny else (256, "default", range(0, 41, 5))
antennas, users, error_variances = 4, 4, (0.01, 0.05)
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
STYLES = {
    "beamform, common stream": curves.OURS,
    "Rate-splitting WMMSE": curves.BLUE,
    "beamform": curves.OURS | {"linestyle": "--", "marker": "o", "markersize": 5},
    "Error-aware WMMSE": curves.GREEN,
}


def score(V: np.ndarray, error_variance: float, seed: int = s.draw_seed) -> np.ndarray:
    """An empty common stream changes nothing, and lets all methods meet the same draws."""
    V = np.pad(V, [(0, 0), (0, 0), (0, users + 1 - V.shape[-1])]).astype(H.dtype)
    return dufp.robust_wsr(H, V, error_variance, seed=seed, common_stream=True).astype(float)


def best_split(private: np.ndarray, error_variance: float) -> np.ndarray:
    """The best of three starts and of no common stream, chosen on draws of its own."""
    runs = [rate_splitting.wmmse(H, private, x, error_variance) for x in (0.5, 0.9, 0.99)]
    runs.append(np.pad(private, [(0, 0), (0, 0), (0, 1)]))
    best = np.argmax([score(V, error_variance, s.draw_seed + 1) for V in runs], 0)
    return np.array(runs)[best, np.arange(count)]


rows = []
for variance in error_variances:
    for snr_db in snrs_db:
        link = {"power": 10 ** (snr_db / 10), "error_variance": variance}
        wmmse = dufp.baselines.wmmse(H, **link, iterations=100, start="rzf")
        # WMMSE may leave power unused, though more of it never lowers the rates.
        wmmse *= link["power"] ** 0.5 / np.linalg.norm(wmmse, axis=(1, 2), keepdims=True)
        beamformers = [
            dufp.beamform(H, **link, common_stream=True, effort=effort),
            best_split(wmmse, variance),
            dufp.beamform(H, **link, effort=effort),
            wmmse,
        ]
        scores = {x: score(V, variance) for x, V in zip(STYLES, beamformers, strict=True)}
        rows += compare(scores, next(iter(STYLES)), error_variance=variance, snr_db=snr_db)

figure = Figure(figsize=(9, 4.2), layout="constrained")
for axes, variance in zip(figure.subplots(1, 2, sharey=True), error_variances, strict=True):
    points = [row for row in rows if row["error_variance"] == variance]
    curves.draw(axes, points, "snr_db", "robust_wsr", STYLES)
    axes.set(title=f"Error variance {variance}", xlabel="SNR (dB)")
figure.axes[0].set(ylabel="Robust WSR (bit/s/Hz)", ylim=(0, None))
settings = {"antennas": antennas, "users": users, "channels": count, "test_seed": s.test_seed}
write_table(options.out / "common_stream.csv", rows, settings)
save(figure, options.out / "common_stream", column_width=2.2)
