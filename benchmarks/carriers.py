"""Whole carriers: rates, delivered bits and times beside the peers; growth; promises; training."""

import argparse
import itertools
from functools import partial

import keras
import numpy as np

import keras_dufp as dufp
from benchmarks import numpy_peers
from benchmarks.delivery import delivered, sinrs
from benchmarks.latency import run_python
from benchmarks.timing import figure, print_table, side_by_side
from examples.support import tr38901
from keras_dufp import baselines

# 44 dBm over -92 dBm, for channels with their path loss.
UNITS = {"power": 10**1.4, "noise": 10**-12.2}
NMSE, SEED, BANDS = 0.01, 2026, 48
FAIR = {"objective": "proportional_fair"}
CASES = {
    "UMi, 32 x 8, groups of 4": ("umi", 32, 8, {}),
    "UMa, 16 x 8, one group": ("uma", 16, 8, {"bands_per_precoder": BANDS}),
    "UMi, 12 x 20, fair": ("umi", 12, 20, FAIR),
    "UMa, 16 x 16, fair, 6 streams": ("uma", 16, 16, FAIR | {"total_streams": 6}),
}

_GROWTH = """
import pathlib, re, time, numpy as np, keras_dufp as dufp
H = dufp.channels.rayleigh({bands}, 64, 32, seed=0)
link = dict(objective="proportional_fair", bands_per_precoder=4, total_streams=16, max_rate=7.4)
times = []
for _ in range(3):
    start = time.perf_counter()
    dufp.beamform(H, **link)
    times.append(time.perf_counter() - start)
status = pathlib.Path("/proc/self/status").read_text()
print(min(times[1:]), re.search(r"VmHWM:\\s*(\\d+)", status)[1])
"""


def _carriers(scenario: str, antennas: int, users: int, drops: int = 8, seed: int = SEED) -> tuple:
    rows = tr38901.draw_channels(scenario, drops, antennas, users, BANDS, seed)
    H = np.ascontiguousarray(rows.conj().swapaxes(2, 3))
    variance = NMSE * np.mean(abs(H) ** 2, (1, 2), dtype=float)[:, None]
    return H, UNITS | {"error_variance": variance, "bands_per_precoder": 4, "max_rate": 7.4}


def _scores(H: np.ndarray, V: np.ndarray, link: dict) -> tuple[float, float]:
    """On one draw of the errors: the sum over the users, or if fair their geometric mean."""
    white = dufp.channels.rayleigh(H[..., 0, 0].size, *H.shape[2:], seed=1).reshape(H.shape)
    true = H + white * link["error_variance"][:, :, None] ** 0.5
    rates = np.log2(1 + sinrs(true, V, link["noise"])).clip(0, link.get("max_rate")).mean(1)
    each = np.array([rates, delivered(true, V, link["noise"])])
    total = np.exp(np.log(each + 0.01).mean(-1)) if "objective" in link else each.sum(-1)
    return tuple(total.mean(-1))


def quality() -> None:
    rows = []
    for title, (scenario, antennas, users, more) in CASES.items():
        H, link = _carriers(scenario, antennas, users)
        link |= more
        plain = {name: x for name, x in link.items() if name != "objective"}
        if "objective" in link:
            runs = {"Greedy scheduler": partial(baselines.greedy_scheduler, H, **link)}
        else:
            runs = {"RZF on eigenbeams": partial(baselines.rzf, H, **link)}
            runs["Least leakage"] = partial(baselines.least_leakage, H, **link)
            runs["Extrapolated WMMSE 12"] = partial(baselines.extrapolated_wmmse, H, **link)
        first = baselines.greedy_scheduler if "total_streams" in link else baselines.least_leakage
        start = {"start": first(H, **plain)}
        runs["Joint WMMSE 50, NumPy"] = partial(numpy_peers.joint_wmmse, H, link | start)
        for effort in ("fast", "default", "best"):
            runs[f'`"{effort}"`'] = partial(dufp.beamform, H, effort=effort, **link)
        titles = itertools.chain([title], itertools.repeat(""))
        for case, (name, timing) in zip(titles, side_by_side(runs, rounds=2).items(), strict=False):
            numbers = *_scores(H, timing.result, link), 1e3 * timing.median / len(H)
            rows.append([case, name, *(f"{x:.4g}" for x in numbers[:2]), figure(numbers[2])])
    print_table("Carriers", ["Case", "Method", "Rate", "Delivered", "ms a carrier"], rows)


def growth() -> None:
    rows = []
    for bands in (273, 2730):
        seconds, kibibytes = run_python("-c", _GROWTH.format(bands=bands)).split()
        rows.append([f"{bands:,}", figure(float(seconds)), f"{int(kibibytes) * 1024 / 1e9:.2f}"])
    print_table("64 antennas, 32 users, 16 streams", ["Bands", "Seconds", "Peak GB"], rows)


def promise() -> None:
    rows = []
    for scenario, spacing in itertools.product(("umi", "uma"), (tr38901.RESOURCE_BLOCK, 4e6)):
        options = {"soundings": 6, "bands": 24, "speeds": (0.8, 8.3), "band_spacing": spacing}
        x = tr38901.draw_soundings(scenario, 32, 16, 6, seed=SEED, **options)
        past, true = x[:, :-1], x[:, -1]
        white = dufp.channels.rayleigh(past[..., 0, 0].size, 16, 6, seed=1).reshape(past.shape)
        H, C = dufp.predict_channel(
            past + white * (0.01 * np.mean(abs(past) ** 2, (1, 2, 3), keepdims=True)) ** 0.5
        )
        link = UNITS | {"error_covariance": C, "bands_per_precoder": 2}
        V = dufp.beamform(H, **link)
        promised, earned = dufp.outage_rates(H, V, **link), dufp.rates(true, V, **link)
        missed = (earned < promised)[promised > 0.01].mean()
        kept = promised.sum() / earned.sum()
        rows.append([scenario, f"{spacing / 1e6:g}", f"{missed:.1%}", f"{kept:.0%}"])
    header = ["Scenario", "MHz between bands", "Missed", "Promised over earned"]
    print_table("Promises at 5 % on predicted carriers", header, rows)


def training() -> None:
    """Each group of bands is a carrier of its own in training, since the sum rate splits."""
    drops, link = _carriers("uma", 32, 8, seed=SEED + 1)
    variance = np.repeat(link["error_variance"], BANDS // 4, 0).astype("float32")
    uncapped = {"bands_per_precoder": 4, "max_rate": np.inf}
    model = dufp.UIDUFP(8, 8, **UNITS, **uncapped, preconditioned=True, num_draws=100, seed=0)
    model.compile(keras.optimizers.Adam(0.03, global_clipnorm=1.0))
    keras.utils.set_random_seed(SEED)
    data = {"channel": drops.reshape(-1, 4, 32, 8), "error_variance": variance}
    model.fit(data, batch_size=8, epochs=12, verbose=0)
    H, link = _carriers("umi", 32, 8)
    link |= uncapped
    peer = numpy_peers.joint_wmmse(H, link | {"start": baselines.least_leakage(H, **link)})
    ratio = _scores(H, dufp.beamform(H, **link, model=model), link)[0] / _scores(H, peer, link)[0]
    print(f"\nUI-DUFP 8 x 8, trained on UMa, has {ratio:.3f} of joint WMMSE's rate on UMi.")


PARTS = {part.__name__: part for part in (quality, growth, promise, training)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may repeat")
    for name in parser.parse_args().only or PARTS:
        PARTS[name]()
