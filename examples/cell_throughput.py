"""A cell of moving users, slot by slot: soundings, prediction, a fair carrier, link adaptation."""

import support.quiet  # noqa: F401

# isort: split
import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from keras_dufp.scores.evaluation import interval_of_mean
from support.adaptation import LOST, NOTHING_SENT, AdaptiveLinks
from support.link import sinr_of
from support.options import parse_options
from support.plots import LINES, save
from support.tables import write_table
from support.tr38901 import RESOURCE_BLOCK, draw_soundings

SLOT, SPEEDS = 0.5e-3, (0.8, 8.3)  # In s and m/s
NOISE = 10 ** ((-92 - 44) / 10)  # Over the power of a resource block, both in dBm
# A sounding comes every PERIOD slots and can be used in the next. The last few are kept.
PERIOD, KEPT, SOUNDING_NMSE = 5, 5, 0.01
CARRIER = {"noise": NOISE, "bands_per_precoder": 4}
CELL = {"power": 1.0, "total_streams": 8, "max_rate": 7.4, "objective": "proportional_fair"}
LOSS_TARGET = 0.1
# The classical chain runs with each of these errors, as shares of a user's gain. The best counts.
CLASSICAL_NMSES = (0.01, 0.03, 0.1, 0.3)
METHODS = ("Prediction, beamform", "Prediction, greedy RZF", "Last sounding, greedy RZF")

# Beamformers [drops, F, L, K], and the SINRs [drops, F, K] from which schemes are chosen.
Plan = tuple[np.ndarray, np.ndarray]


def predicted_plans(soundings: np.ndarray, age: int) -> list[Plan]:
    H, C = dufp.predict_channel(soundings, times=PERIOD * np.arange(KEPT), ahead=age)
    plans = []
    for solve in (dufp.beamform, dufp.baselines.greedy_scheduler):
        V = solve(H, error_covariance=C, **CARRIER, **CELL)
        rates = dufp.outage_rates(
            H,
            V,
            error_covariance=C,
            gamma=LOSS_TARGET,
            num_draws=100,
            on_served_bands=True,
            max_rate=np.inf,
            **CARRIER,
        )
        plans.append((V, (2 ** rates[:, None] - 1) * V.any(-2)))
    return plans


def classical_plan(H: np.ndarray, nmse: float) -> Plan:
    variance = nmse * np.mean(abs(H) ** 2, (1, 2))[:, None]
    V = dufp.baselines.greedy_scheduler(H, error_variance=variance, **CARRIER, **CELL)
    return V, sinr_of(H.conj().swapaxes(-2, -1), V, NOISE + variance)


options = parse_options(__doc__)
sizes = {"full": (8, 90, 24, 16, 16), "quick": (2, 45, 24, 16, 16), "tiny": (1, 3, 8, 2, 3)}
drops, slots, bands, antennas, users = sizes[options.scale]
seed, first = options.settings.test_seed, PERIOD * (KEPT - 1) + 1
settling = slots // 3  # These slots do not count, since link adaptation is still settling.

grid = {"soundings": first + slots, "interval": SLOT, "bands": bands, "speeds": SPEEDS}
true = draw_soundings("umi", drops, antennas, users, **grid, band_spacing=RESOURCE_BLOCK, seed=seed)
sounded = true[:, ::PERIOD]  # [drops, T, F, L, K]
errors = dufp.channels.rayleigh(sounded.size, 1, 1, seed).reshape(sounded.shape)
sounded = (
    sounded + np.sqrt(SOUNDING_NMSE * np.mean(abs(true) ** 2, (1, 2, 3), keepdims=True)) * errors
)

links, history = AdaptiveLinks((2 + len(CLASSICAL_NMSES), drops, users), LOSS_TARGET), []
for slot in range(slots):
    oldest, waited = divmod(slot, PERIOD)
    known = sounded[:, oldest : oldest + KEPT]
    if waited == 0:
        classical = [classical_plan(known[:, -1], nmse) for nmse in CLASSICAL_NMSES]
    V, expected = map(np.stack, zip(*predicted_plans(known, waited + 1), *classical, strict=True))
    real = sinr_of(true[:, first + slot].conj().swapaxes(-2, -1), V, NOISE)
    history.append(links.send(expected, real))

bits, answers = np.stack(history[settling:], 2)  # Each [plans, slots, drops, K]
throughputs = bits.mean(1) / SLOT / 1e6
best = 2 + int(throughputs[2:].mean((1, 2)).argmax())

figure = Figure(figsize=(7.6, 4.4), layout="constrained")
axes, rows = figure.subplots(), []
for method, index, line in zip(METHODS, (0, 1, best), LINES, strict=False):
    own, answered = throughputs[index], answers[index]
    axes.ecdf(own.ravel(), label=method, color=line["color"], linestyle=line["linestyle"])
    gains = (own - throughputs[best]).mean(-1)
    row = {"method": method, "mean_mbps": float(own.mean())}
    row |= {"gain": float(gains.mean()), "gain_95": interval_of_mean(gains) if drops > 1 else ""}
    row |= {f"quantile_{x}": float(np.percentile(own, x)) for x in (5, 50, 95)}
    lost = (answered == LOST).sum() / max((answered != NOTHING_SENT).sum(), 1)
    rows.append(row | {"bler": float(lost)})
axes.set(xlabel="A user's throughput (Mbit/s)", ylabel="Share of users with less", xlim=0)
axes.grid(alpha=0.25)
settings = {"antennas": antennas, "users": users, "bands": bands, "slots": slots, "drops": drops}
settings |= {"classical_nmse": CLASSICAL_NMSES[best - 2], "seed": seed}
write_table(options.out / "cell_throughput.csv", rows, settings)
save(figure, options.out / "cell_throughput")
