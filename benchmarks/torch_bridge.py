"""A forward and backward pass from PyTorch, beside TensorFlow's own. Run it on a quiet machine."""

from functools import partial

import numpy as np
import tensorflow as tf
import torch

import keras_dufp as dufp
from benchmarks.timing import figure, print_table, side_by_side

# Channels, antennas, users and the effort.
_CASES = [(1, 4, 4, "fast"), (256, 4, 4, "fast"), (256, 4, 4, "default"), (256, 32, 8, "default")]


def in_tensorflow(H: np.ndarray, estimate: tf.Tensor, effort: str) -> tf.Tensor:
    with tf.GradientTape() as tape:
        tape.watch(estimate)
        rate = tf.reduce_sum(dufp.wsr(H, dufp.beamform(estimate, effort=effort)))
    return tape.gradient(rate, estimate)


def in_torch(H: np.ndarray, estimate: torch.Tensor, effort: str) -> torch.Tensor:
    rate = dufp.wsr(H, dufp.beamform(estimate, effort=effort)).sum()
    return torch.autograd.grad(rate, estimate)[0]


def main() -> None:
    rows = []
    for *shape, effort in _CASES:
        H = dufp.channels.rayleigh(*shape, seed=0)
        estimate = H + 0.2 * dufp.channels.rayleigh(*shape, seed=1)
        passes = {
            "TensorFlow": partial(in_tensorflow, H, tf.constant(estimate), effort),
            "PyTorch": partial(in_torch, H, torch.tensor(estimate, requires_grad=True), effort),
        }
        own, bridged = (timing.median for timing in side_by_side(passes, rounds=12).values())
        times = [figure(1e3 * own), figure(1e3 * bridged), f"{100 * (bridged / own - 1):+.0f} %"]
        rows.append([" x ".join(map(str, shape)), effort, *times])
    header = ["Channels x L x K", "Effort", "TensorFlow (ms)", "PyTorch (ms)", "Added"]
    print_table("`beamform`, `wsr` and their gradient", header, rows)


if __name__ == "__main__":
    main()
