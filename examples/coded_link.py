"""A coded Sionna link to moving users: block error rate and goodput against SNR and speed."""

import support.quiet  # noqa: F401

# isort: split
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import keras_dufp as dufp
from keras_dufp.scores.evaluation import interval_of_mean
from support.link import SUBCARRIERS, SYMBOLS, Link, Scheme, sinr_of
from support.options import parse_options
from support.plots import LINES, save
from support.tables import Row, write_table
from support.tr38901 import draw_soundings

# isort: split
from sionna.phy.mimo import rzf_precoding_matrix
from sionna.phy.ofdm import RZFPrecoder

ANTENNAS, USERS, SOUNDINGS, SOUNDING_SNR_DB, BANDS, DATA_BANDS = 8, 4, 5, 20, 12, [3, 8]
# Bits in a QAM symbol, and the code rate.
FIXED = (4, 1 / 2)
FIXED_NEEDS = 2.5  # In bit/s/Hz: log2(1 + SINR), at the 6.7 dB from which it is decoded
SCHEMES = [(2, 1 / 4), (2, 1 / 2), (2, 3 / 4), FIXED, (4, 5 / 8), (4, 3 / 4), (6, 3 / 5)]
SCHEMES += [(6, 7 / 10), (6, 4 / 5), (8, 7 / 10), (8, 4 / 5)]
# Rounding down to a scheme leaves a margin, so far fewer blocks than this share are lost.
GAMMA = 0.4
BACK_OFFS_DB = np.arange(-3, 60)
SNR_DB, SPEED = 20, 3.0  # Each holds while the other varies.
POINTS = [(snr_db, SPEED) for snr_db in (5, 7, 10, 15, 25)]
POINTS += [(SNR_DB, speed) for speed in (0.0, SPEED, 6.0, 10.0)]
# Users as they are dropped, with path loss and unlike speeds: 44 and 24 dBm over -92 dBm of noise.
MIXED, MIXED_SPEEDS = "mixed", (0.8, 8.3)
POINTS += [(136, MIXED), (116, MIXED)]
# The same four streams to two receivers of two antennas, who equalise them jointly.
POINTS += [(10, SPEED, 2), (SNR_DB, SPEED, 2), (136, MIXED, 2)]
LAST, PREDICTED = "RZF, last sounding", "RZF, prediction"
PROMISED, OURS = "RZF, prediction, outage_rates", "RobustPrecoder"
FAIR = "RobustPrecoder, every user served"

options = parse_options(__doc__)
drops, seed = {"full": 64, "quick": 24, "tiny": 2}[options.scale], options.settings.test_seed
points, table = (POINTS[:1], [FIXED]) if options.tiny else (POINTS, SCHEMES)
schemes = [Scheme(*each) for each in table]
efficiencies = np.array([scheme.efficiency for scheme in schemes])
links = {size: Link(USERS, schemes, size) for size in (1, 2)}


class Channels(NamedTuple):
    """On the bands that carry data, `[drops, bands, K, M]`; and the prediction's covariance."""

    true: np.ndarray
    last: np.ndarray
    predicted: np.ndarray
    C: np.ndarray


class Precoder(NamedTuple):
    precode: Callable
    G: np.ndarray


def adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-2, -1)


@functools.cache
def channels_at(speed: float | str, receive_antennas: int) -> Channels:
    sizes = {"soundings": SOUNDINGS + 1, "bands": BANDS, "user_antennas": receive_antennas}
    speeds = MIXED_SPEEDS if speed == MIXED else (speed, speed)
    H = draw_soundings(
        "umi", drops, ANTENNAS, USERS // receive_antennas, **sizes, speeds=speeds, seed=seed
    )
    noise = dufp.channels.rayleigh(H[:, :-1].size, 1, 1, seed).reshape(H[:, :-1].shape)
    amplitude = np.sqrt(np.mean(abs(H) ** 2, (1, 2, 3), keepdims=True))
    soundings = H[:, :-1] + amplitude * noise * 10 ** (-SOUNDING_SNR_DB / 20)
    if speed != MIXED:
        # Each user gets a mean gain of 1, so that all have the SNR on the plot's axis.
        H, soundings = H / amplitude, soundings / amplitude
    predicted, C = dufp.predict_channel(soundings)
    return Channels(
        *(adjoint(x[:, DATA_BANDS]) for x in (H[:, -1], soundings[:, -1], predicted)), C
    )


def rzf(link: Link, h: np.ndarray, noise: float) -> Precoder:
    block = RZFPrecoder(link.grid, link.streams)
    h_grid = np.tile(link.with_ofdm_axes(h), (SYMBOLS, SUBCARRIERS))
    return Precoder(lambda x: block(x, h_grid, noise), rzf_precoding_matrix(h, noise).numpy())


def ours(
    link: Link, h: np.ndarray, noise: float, C: np.ndarray, served: Any = True, **goal: Any
) -> Precoder:
    weights = np.ones(h.shape[:-1]) * served
    G = dufp.robust_precoding_matrix(h, noise, weights=weights, error_covariance=C, **goal)
    # The block's keywords have the axes [batch, num_tx, num_ofdm_symbols, fft_size] in front.
    cell = {
        "weights": weights.reshape(-1, 1, 1, 1, USERS),
        "error_covariance": C.repeat(len(DATA_BANDS), 0)[:, None, None],
    }
    block = dufp.RobustPrecoder(link.grid, link.streams, user_antennas=1, **goal, **cell)
    return Precoder(lambda x: block(x, link.with_ofdm_axes(h), noise), G.numpy())


def for_one_modulation(link: Link, h: np.ndarray, noise: float, C: np.ndarray) -> Precoder:
    """Proportional fairness among the streams that can carry it. The weakest give up in turn."""
    served = np.ones(h.shape[:-1], bool)
    for _ in range(USERS):
        precoder = ours(link, h, noise, C, served, objective="proportional_fair")
        rates = np.where(served, dufp.rates(adjoint(h), precoder.G, noise=noise), np.inf)
        served = served & ((rates >= FIXED_NEEDS) | (rates > rates.min(-1, keepdims=True)))
    return precoder


def measure(snr_db: float, speed: float | str, receive_antennas: int = 1) -> list[Row]:
    link = links[receive_antennas]
    true, last, predicted, C = channels_at(speed, receive_antennas)
    noise = USERS * 10 ** (-snr_db / 10)  # Sionna's precoders send a power of 1 for each stream.

    def run(precoder: Precoder, chosen: np.ndarray, back_off_db: object = "") -> Row:
        failed = link.failures(precoder.precode, true, noise, chosen)
        goodput = (efficiencies[chosen] * ~failed).sum(-1).mean(-1)
        return {"bler": failed.mean((1, 2)), "goodput": goodput, "back_off_db": back_off_db}

    def with_promised_rates(precoder: Precoder) -> Row:
        cell = {"noise": noise, "error_covariance": C, "gamma": GAMMA}
        rates = dufp.outage_rates(adjoint(predicted), precoder.G, **cell)
        return run(precoder, link.choose(2**rates - 1))

    def with_best_back_off(precoder: Precoder, estimate: np.ndarray) -> Row:
        """Chosen in hindsight. Decoding is slow, so the true SINRs pick three to try."""
        expected, real = (sinr_of(h, precoder.G, noise) for h in (estimate, true))
        tries = link.choose(expected / 10 ** (BACK_OFFS_DB[:, None, None, None] / 10))
        likely = (efficiencies[tries] * (tries <= link.choose(1.2 * real))).sum((1, 2, 3))
        best = np.argsort(-likely, kind="stable")[:3]
        runs = [run(precoder, tries[index], int(BACK_OFFS_DB[index])) for index in best]
        return max(runs, key=lambda result: result["goodput"].mean())

    on_last, on_prediction = rzf(link, last, noise), rzf(link, predicted, noise)
    fair = ours(link, predicted, noise, C, objective="proportional_fair")
    same = np.full(true.shape[:-1], table.index(FIXED))
    results = {
        "fixed": {
            LAST: run(on_last, same),
            PREDICTED: run(on_prediction, same),
            FAIR: run(fair, same),
            OURS: run(for_one_modulation(link, predicted, noise, C), same),
        }
    }
    # The schemes are chosen from each antenna's own SINR, which a joint equaliser exceeds.
    if receive_antennas == 1:
        # A tiny run saves compiling a second objective.
        greatest_sum = fair if options.tiny else ours(link, predicted, noise, C, gamma=GAMMA)
        results["adaptive"] = {
            LAST: with_best_back_off(on_last, last),
            PREDICTED: with_best_back_off(on_prediction, predicted),
            PROMISED: with_promised_rates(on_prediction),
            OURS: with_promised_rates(greatest_sum),
        }
    return [
        {"snr_db": snr_db, "speed": speed, "receive_antennas": receive_antennas}
        | {"modulation": modulation, "method": method}
        | summary(result, methods[PREDICTED])
        for modulation, methods in results.items()
        for method, result in methods.items()
    ]


def summary(result: Row, reference: Row) -> Row:
    """Means with 95 % intervals over drops, and paired differences from the reference."""
    row = {"back_off_db": result["back_off_db"]}
    for name in ("bler", "goodput"):
        for column, x in {
            name: result[name],
            f"{name}_gain": result[name] - reference[name],
        }.items():
            row |= {column: float(x.mean()), f"{column}_95": interval_of_mean(x)}
    return row


def plot(rows: list[Row]) -> Figure:
    rows = [row for row in rows if row["receive_antennas"] == 1]
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    sweeps = [("snr_db", "speed", SPEED), ("speed", "snr_db", SNR_DB)]
    for pair, modulation, y in zip(panels, ("adaptive", "fixed"), ("goodput", "bler"), strict=True):
        for axes, (x, held, value) in zip(pair, sweeps, strict=True):
            for method, style in zip((OURS, PROMISED, PREDICTED, LAST), LINES, strict=False):
                key = (method, modulation, value)
                own = [row for row in rows if (row["method"], row["modulation"], row[held]) == key]
                if curve := sorted((row[x], row[y], row[f"{y}_95"]) for row in own):
                    axes.errorbar(*np.transpose(curve), label=method, capsize=2, **style)
            axes.grid(alpha=0.25)
    panels[0, 0].set(ylabel="Goodput with link adaptation (bit/s/Hz)", ylim=0)
    panels[1, 0].set(ylabel="Block error rate, 16-QAM at rate 1/2", ylim=(0, 1))
    panels[1, 0].set_yscale("symlog", linthresh=0.01, linscale=0.5)
    panels[1, 0].set_xticks(sorted({row["snr_db"] for row in rows if row["speed"] == SPEED}))
    panels[1, 0].set_xlabel(f"SNR (dB), at {SPEED:g} m/s")
    panels[1, 1].set_xlabel(f"Speed (m/s), at {SNR_DB} dB")
    return figure


rows = [row for point in tqdm(points, unit="point") for row in measure(*point)]
settings = {"antennas": ANTENNAS, "users": USERS, "drops": drops, "seed": seed}
write_table(options.out / "coded_link.csv", rows, settings)
save(plot(rows), options.out / "coded_link")
