"""Fig. 4 of the paper: inference time against L = K, at 6 layers or iterations.

Every method runs through the same chunked TensorFlow graph with XLA kernels, from NumPy to NumPy.
The first call compiles and is left out. Times do not depend on the weights, so the paper's models
are not trained here. Run it on a quiet machine.
"""

import support.quiet  # noqa: F401

# isort: split
import functools
import timeit

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import keras_dufp as dufp
from keras_dufp import baselines
from support.options import parse_options
from support.plots import draw_curves, save
from support.tables import write_table

options = parse_options(__doc__)
sizes, count, repeats = {
    "full": ((2, 4, 8, 16, 32), 800, 15),
    "quick": ((2, 8, 32), 400, 3),
    "tiny": ((2,), 16, 1),
}[options.scale]
depth, seed = options.settings.layers, options.settings.test_seed

rows = []
for size in tqdm(sizes, unit="size"):
    H = dufp.channels.rayleigh(count, size, size, seed)
    beamform = functools.partial(dufp.beamform, H, error_variance=0.05)
    methods = {
        "4PGD": functools.partial(beamform, model=dufp.UIDUFP(depth, 4)),
        "8PGD": functools.partial(beamform, model=dufp.UIDUFP(depth, 8)),
        "WMMSE": functools.partial(baselines.wmmse, H, iterations=depth),
        "FP": functools.partial(baselines.fp, H, iterations=depth),
        "DL-UI": functools.partial(beamform, model=dufp.DLUI()),
        "Error-aware WMMSE": functools.partial(
            baselines.wmmse, H, iterations=depth, error_variance=0.05
        ),
        "Error-aware RZF": functools.partial(baselines.rzf, H, error_variance=0.05),
        "beamform (ours)": beamform,
    }
    for method, solve in methods.items():
        seconds = timeit.repeat(solve, number=1, repeat=1 + repeats)[1:]
        microseconds = float(np.median(seconds)) / count * 1e6
        rows.append({"size": size, "method": method, "microseconds_per_channel": microseconds})

settings = {"layers": depth, "channels": count, "repeats": repeats, "seed": seed}
write_table(options.out / "figure4.csv", rows, settings)
figure = Figure(figsize=(6.4, 4.6), layout="constrained")
axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
draw_curves(axes, rows, "size", "microseconds_per_channel")
axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
axes.set(xlabel="Antennas and users, L = K", ylabel="Time per channel (µs)")
save(figure, options.out / "figure4")
