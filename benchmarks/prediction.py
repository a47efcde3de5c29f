"""Score `predict_channel` on 3GPP drops, with and without faults, and time it beside the solve."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import keras_dufp as dufp
from benchmarks.faults import drifting, hopping, leaking, lost, newest, noisy, patchy, reported
from benchmarks.timing import figure, print_table, side_by_side

SEED = 3026
POWER, NOISE, SNR_DB = 10**1.4, 10**-12.2, 20
# Without prediction, the solver gets whichever of these shares of a user's gain serves it best.
ERROR_SHARES = (0.01, 0.03, 0.1, 0.3)
SPACINGS = [
    (0, 5, 10),
    (0, 0.25, 5, 5.25, 9.75, 10),
    (0, 5, 9.25, 9.5, 9.75, 10),
    (0, 0.25, 0.5, 0.75, 5, 10),
]
COLUMNS = ["Newest sounding", "Predicted", "Ratio", "Promises missed"]


def all_at_once(x: np.ndarray) -> np.ndarray:
    return lost(leaking(noisy(drifting(x), 0, 1, seed=1), 12, 30), 3)


FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "None": lambda x: x,
    "A phase of up to 0.3 rad on each sounding": lambda x: drifting(x, 0.3, 0, 0),
    "Any phase, a timing offset and 1 dB of gain": drifting,
    "The third is jammed, at an SNR of -10 dB": lambda x: noisy(x, -10, 2, seed=1),
    "The newest has an SNR of 5 dB": lambda x: noisy(x, 5, 4, seed=1),
    "One band has a leak of 30 dB": lambda x: leaking(x, 12, 30),
    "The third is lost": lambda x: lost(x, 2),
    "5 % of the bands are lost at random": lambda x: patchy(x, 0.05),
    "Only the last two exist": lambda x: lost(x, slice(3)),
    "Only the newest exists": lambda x: lost(x, slice(4)),
    "Hopping over two halves of the band": lambda x: hopping(x, 2),
    "Hopping over four quarters": lambda x: hopping(x, 4),
    "Offsets, jamming, a leak and a loss together": all_at_once,
}
SCENARIOS: dict[str, dict[str, Any]] = {
    "UMa": {"scenario": "uma"},
    "RMa, 3 to 15 m/s": {"scenario": "rma", "speeds": (3, 15)},
    "Users who stand still": {"speeds": (0, 0)},
    "8 to 25 m/s": {"speeds": (8, 25)},
    "8 antennas and 4 users": {"antennas": 8, "users": 4},
}


def draw(drops: int, seed: int, **changes: Any) -> np.ndarray:
    """Noiseless channels `[n, T, F, L, K]`, 2.5 ms apart."""
    from examples.support.tr38901 import draw_soundings

    usual = {"scenario": "umi", "antennas": 32, "users": 8, "speeds": (0.8, 8.3), "soundings": 6}
    return draw_soundings(drops=drops, bands=24, seed=seed, **usual | changes)


def user_rates(H: np.ndarray, V: np.ndarray) -> np.ndarray:
    heard = abs(H.conj().swapaxes(-2, -1).astype(complex) @ V) ** 2
    signal = np.einsum("...kk->...k", heard)
    return np.log2(1 + signal / (heard.sum(-1) - signal + NOISE))


def scores(soundings: np.ndarray, true: np.ndarray, **when: Any) -> list[str]:
    H, C = dufp.predict_channel(soundings, **when)
    V = dufp.beamform(H, POWER, NOISE, error_covariance=C)
    reached = user_rates(true, V)
    promised = dufp.outage_rates(H, V, noise=NOISE, error_covariance=C, gamma=0.05)
    # Users who are switched off cannot miss their rate, and would flatter the share.
    missed = (reached < promised)[promised > 0.01].mean()

    last = newest(soundings)
    gain = np.median(np.mean(abs(last) ** 2, 2), 1, keepdims=True)
    plain = (dufp.beamform(last, POWER, NOISE, share * gain) for share in ERROR_SHARES)
    best, ours = max(user_rates(true, x).sum(-1).mean() for x in plain), reached.sum(-1).mean()
    return [f"{best:.1f}", f"{ours:.1f}", f"{ours / best:.2f}", f"{missed:.1%}".replace("%", " %")]


def print_times(soundings: np.ndarray) -> None:
    drop, drifted = soundings[0], drifting(soundings)[0]
    H, C = dufp.predict_channel(drop)
    V = dufp.beamform(H, POWER, NOISE, error_covariance=C)
    hopped, spoilt = hopping(soundings, 2)[0], all_at_once(soundings)[0]
    timings = side_by_side(
        {
            "`beamform`": lambda: dufp.beamform(H, POWER, NOISE, error_covariance=C),
            "`outage_rates`": lambda: dufp.outage_rates(H, V, noise=NOISE, error_covariance=C),
            "`predict_channel`": lambda: dufp.predict_channel(drop),
            "`predict_channel`, with offsets": lambda: dufp.predict_channel(drifted),
            "`predict_channel`, with two hops": lambda: dufp.predict_channel(hopped),
            "`predict_channel`, with all four faults": lambda: dufp.predict_channel(spoilt),
        }
    )
    solve = timings["`beamform`"].median
    rows = [
        [name, figure(1e3 * t.median), f"{t.median / solve:.2f}"] for name, t in timings.items()
    ]
    print_table("One drop", ["Call", "Median (ms)", "Over `beamform`"], rows)


def print_spacings(drops: int) -> None:
    channels = draw(drops, SEED + 10, antennas=16, users=4, soundings=51, interval=0.25e-3)
    sounded, rows = noisy(channels, SNR_DB, seed=SEED), []
    for times in SPACINGS:
        at = [round(4 * time) for time in times]
        found = scores(sounded[:, at], channels[:, 50], times=times, ahead=2.5)
        rows.append([", ".join(f"{time:g}" for time in times), *found])
    print_table("Uneven soundings, for 12.5 ms", ["Sounded at (ms)", *COLUMNS], rows)


def print_reports(drops: int) -> None:
    channels = draw(drops, SEED + 11, antennas=8, users=4, speeds=(0, 0))
    reports = reported(noisy(channels[:, :5], SNR_DB, seed=SEED))
    rows = [
        [f"{floor:g}", *scores(reports, channels[:, 5], error_floor=floor)]
        for floor in (0, 0.1, 0.3, 1)
    ]
    missing = np.sum(abs(channels[:, :5]) ** 2, (1, 2, 3)) / np.sum(abs(reports) ** 2, (1, 2, 3))
    title = f"Quantised reports, whose mean error is {missing.mean() - 1:.2f} of their power"
    print_table(title, ["`error_floor`", *COLUMNS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=8, help="for each row")
    parser.add_argument("--only-times", action="store_true", help="leave out the rates")
    args = parser.parse_args()
    channels = draw(args.drops, SEED, soundings=11)
    sounded = noisy(channels, SNR_DB, seed=SEED)
    five, true = sounded[:, :5], channels[:, 5]
    print_times(five)
    if args.only_times:
        return

    rows = [[name, *scores(spoil(five), true)] for name, spoil in FAULTS.items()]
    print_table("Faults", ["Fault in the five soundings", *COLUMNS], rows)

    rows = [
        ["An SNR of 5 dB", *scores(noisy(channels[:, :5], 5, seed=SEED), true)],
        ["Ten soundings", *scores(sounded[:, :10], channels[:, 10])],
    ]
    for ahead in (0, 2.5, 5):
        when = {"times": 5 * np.arange(5), "ahead": ahead}
        found = scores(sounded[:, :10:2], channels[:, 8 + round(ahead / 2.5)], **when)
        rows.append([f"Soundings 5 ms apart, {ahead:g} ms ahead", *found])
    for seed, (name, changes) in enumerate(SCENARIOS.items(), SEED + 1):
        other = draw(args.drops, seed, **changes)
        five = noisy(other[:, :5], SNR_DB, seed=seed)
        rows.append([name, *scores(five, other[:, 5])])
        rows.append([f"{name}, all four faults", *scores(all_at_once(five), other[:, 5])])
    print_table("Other settings", ["Setting", *COLUMNS], rows)
    print_spacings(args.drops)
    print_reports(args.drops)


if __name__ == "__main__":
    main()
