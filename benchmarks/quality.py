"""Measure the pretrained model's rates beside the strongest baselines, on paired draws."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

import keras_dufp as dufp
from benchmarks.timing import print_table
from keras_dufp import baselines
from keras_dufp.channels import rayleigh
from keras_dufp.scores.evaluation import interval_of_mean

SEED = 2026
GRID_SIZES = ((4, 4), (8, 8), (16, 16), (32, 8), (64, 16), (4, 8))
_COLUMNS = ["`beamform`", "Error-aware WMMSE 100", "Ratio", "Error-aware RZF"]


def contest(H: np.ndarray, power: float, gamma: float = 0.05, **link: Any) -> list[np.ndarray]:
    """The scores of `beamform`, of WMMSE from the start that is better on average, and of RZF."""

    def score(V: np.ndarray) -> np.ndarray:
        return dufp.robust_wsr(H, V, gamma=gamma, **link)

    starts = ("matched_filter", "rzf")
    rivals = [score(baselines.wmmse(H, power, iterations=100, start=s, **link)) for s in starts]
    ours = score(dufp.beamform(H, power, gamma=gamma, **link))
    rzf = score(baselines.rzf(H, power, **link))
    return [ours, max(rivals, key=np.mean), rzf]


def cells(ours: np.ndarray, rival: np.ndarray, rzf: np.ndarray) -> list[str]:
    ratio = (
        f"{ours.mean() / rival.mean():.3f} ± {interval_of_mean(ours - rival) / rival.mean():.3f}"
    )
    return [f"{ours.mean():.2f}", f"{rival.mean():.2f}", ratio, f"{rzf.mean():.2f}"]


def paper() -> None:
    H, rows = rayleigh(640, 4, 4, SEED), []
    plain = baselines.wmmse(H, iterations=100)
    for variance in (0.01, 0.05, 0.17):
        with tqdm(total=len(H), desc="search", mininterval=10) as bar:
            searched = baselines.best_known(H, error_variance=variance, progress=bar.update)
        aware = baselines.wmmse(H, iterations=100, error_variance=variance)
        candidates = plain, aware, searched, dufp.beamform(H, error_variance=variance)
        scores = [dufp.robust_wsr(H, V, variance).mean() for V in candidates]
        ratios = f"{scores[3] / scores[0]:.4f}", f"{scores[3] / scores[2]:.2%}"
        rows.append([variance, *(f"{score:.3f}" for score in scores), *ratios])
    header = ["Error variance", "WMMSE 100", "Error-aware WMMSE 100", "Best known", "`beamform`"]
    print_table("The paper's setting", [*header, "Over WMMSE 100", "Of best known"], rows)


def grid() -> None:
    rng, rows = np.random.default_rng(SEED), []
    for antennas, users in GRID_SIZES:
        count, ratios = 208 if antennas <= 4 else 48, {}
        points = itertools.product((0, 10, 20, 30), (-25, -15, -7), (False, True), (False, True))
        for point in tqdm(list(points), desc=f"{antennas} x {users}", mininterval=10):
            snr_db, nmse_db, unequal_weights, unequal_gains = point
            gains = 10 ** (unequal_gains * rng.uniform(-1.5, 1.5, (count, users)))
            weights = rng.uniform(0.2, 2, (count, users)) if unequal_weights else None
            H = rayleigh(count, antennas, users, rng) * np.sqrt(gains)[:, None]
            variance = gains * 10 ** (nmse_db / 10)
            ours, rival, _ = contest(
                H, 10 ** (snr_db / 10), error_variance=variance, weights=weights
            )
            ratios[point] = ours.mean() / rival.mean()
        snr_db, nmse_db, *_ = min(ratios, key=ratios.__getitem__)
        values = list(ratios.values())
        summary = (f"{f(values):.3f}" for f in (np.mean, np.median, max, min))
        rows.append([f"{antennas} x {users}", *summary, f"SNR {snr_db} dB, NMSE {nmse_db} dB"])
    header = ["L x K", "Mean", "Median", "Highest", "Lowest", "Lowest at"]
    print_table("Ratio to error-aware WMMSE 100 over 48 settings", header, rows)


def three_gpp() -> None:
    from examples.support.tr38901 import draw_channels

    def rows() -> Iterator[list[str]]:
        sizes = ((4, 4), (16, 4), (32, 8), (64, 16), (8, 12))
        for scenario, (antennas, users) in tqdm(
            list(itertools.product(("UMi", "UMa", "RMa"), sizes))
        ):
            drops = [
                draw_channels(scenario.lower(), 16, antennas, users, 1, SEED + i) for i in range(6)
            ]
            H = np.concatenate(drops)[:, 0].conj().swapaxes(1, 2)
            variance = np.mean(abs(H) ** 2, 1) / 10**1.5
            scores = contest(H, 10**1.4, noise=10**-12.2, error_variance=variance)
            yield [scenario, f"{antennas} x {users}", *cells(*scores)]

    print_table("3GPP channels", ["Scenario", "L x K", *_COLUMNS], rows())


def outside() -> None:
    cases = [
        # L, K, SNR and NMSE in dB, gamma
        (4, 4, -30, -15, 0.05),
        (4, 4, 70, -60, 0.05),
        (4, 4, 20, 5, 0.05),
        (4, 4, 10, -13, 0.002),
        (4, 4, 10, -8, 0.5),
        (4, 4, 30, -8, 0.5),
        (8, 8, 40, -np.inf, 0.05),
        (4, 8, 40, -np.inf, 0.05),
        (4, 32, 20, -20, 0.05),
        (16, 64, 20, -20, 0.05),
        (64, 64, 20, -20, 0.05),
        (256, 32, 10, -15, 0.05),
    ]
    rows = []
    for antennas, users, snr_db, nmse_db, gamma in tqdm(cases):
        H = rayleigh(208 if users <= 8 else 32, antennas, users, SEED)
        scores = contest(H, 10 ** (snr_db / 10), gamma, error_variance=10 ** (nmse_db / 10))
        rows.append([f"{antennas} x {users}", snr_db, nmse_db, gamma, *cells(*scores)])
    print_table("Outside the grid", ["L x K", "SNR (dB)", "NMSE (dB)", "gamma", *_COLUMNS], rows)


PARTS = {"paper": paper, "grid": grid, "3gpp": three_gpp, "outside": outside}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may repeat")
    for name in parser.parse_args().only or PARTS:
        PARTS[name]()
