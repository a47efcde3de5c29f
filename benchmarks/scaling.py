"""Time and memory at ten times the usual sizes."""

from functools import partial

import keras_dufp as dufp
from benchmarks.latency import run_python
from benchmarks.timing import figure, print_table, side_by_side
from keras_dufp.channels import rayleigh

# Linux keeps `ru_maxrss` across `exec`, so the parent's peak would show through it.
_PEAK_MEMORY = """
import pathlib, re, keras_dufp as dufp
H = dufp.channels.rayleigh({count}, {antennas}, {users}, seed=0)
dufp.robust_wsr(H, dufp.beamform(H))
dufp.baselines.wmmse(H, error_variance=0.05)
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def growth() -> None:
    def solve(count: int, antennas: int, users: int, model: dufp.UIDUFP | None = None) -> partial:
        return partial(dufp.beamform, rayleigh(count, antennas, users, seed=0), model=model)

    def score(count: int, num_draws: int) -> partial:
        H = rayleigh(count, 4, 4, seed=0)
        return partial(dufp.robust_wsr, H, dufp.baselines.rzf(H), num_draws=num_draws)

    model = dufp.UIDUFP()
    pairs = {
        "`beamform`, 4 x 4: 3,200 channels": (solve(3200, 4, 4), solve(32_000, 4, 4)),
        "`beamform`, 960 channels, K = 8: L = 32": (solve(960, 32, 8), solve(960, 320, 8)),
        "UI-DUFP, 960 channels, K = 8: L = 32": (
            solve(960, 32, 8, model),
            solve(960, 320, 8, model),
        ),
        "`robust_wsr`, B = 1000: 3,200 channels": (score(3200, 1000), score(32_000, 1000)),
        "`robust_wsr`, 3,200 channels: B = 1000": (score(3200, 1000), score(3200, 10_000)),
    }
    rows = []
    for name, (usual, tenfold) in pairs.items():
        small, large = (
            t.median for t in side_by_side({"usual": usual, "tenfold": tenfold}).values()
        )
        rows.append([name, figure(1e3 * small), figure(1e3 * large), f"{large / small:.1f}"])
    print_table("Growth", ["Work: what grows", "Usual (ms)", "Ten times (ms)", "Ratio"], rows)


def memory() -> None:
    rows = []
    for count, antennas, users in [(1, 4, 4), (100_000, 4, 4), (1000, 64, 16)]:
        kibibytes = run_python(
            "-c", _PEAK_MEMORY.format(count=count, antennas=antennas, users=users)
        )
        rows.append([f"{count:,} of {antennas} x {users}", f"{int(kibibytes) * 1024 / 1e9:.2f}"])
    title = "Peak memory of a process that runs `beamform`, `robust_wsr` at B = 1000, and WMMSE"
    print_table(title, ["Channels", "GB"], rows)
