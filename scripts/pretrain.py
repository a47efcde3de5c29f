"""Train the weights that ship with the package, on generated channels alone.

python scripts/pretrain.py --out keras_dufp/solvers/adaptive_weights.npz --overwrite
"""

import argparse
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from tqdm import tqdm

import keras_dufp as dufp
from keras_dufp.files import atomic_path, check_output


class Size(NamedTuple):
    """A shape that is compiled, the arrays that reduce to it, and how much it is trained."""

    users: int
    antennas: tuple[int, ...]
    batch: int
    frequency: float


SIZES = (
    Size(4, (4, 4, 4, 4, 6, 8, 16, 64), batch=48, frequency=0.30),
    Size(8, (8, 8, 8, 8, 12, 16, 32, 64), batch=16, frequency=0.20),
    Size(16, (16, 16, 16, 16, 24, 32, 64, 128), batch=16, frequency=0.12),
    Size(8, (4, 4, 4, 4, 4, 4, 2, 1), batch=32, frequency=0.31),
    Size(16, (8, 8, 8, 8, 4, 4, 6, 2), batch=16, frequency=0.07),
)
POOL_BATCHES = 1000


def fading(count: int, antennas: int, users: int, rng: np.random.Generator) -> np.ndarray:
    kind = rng.choice(["rayleigh", "correlated", "rician"], p=[0.6, 0.22, 0.18])
    if kind == "rayleigh":
        return dufp.channels.rayleigh(count, antennas, users, rng)
    factor = 10 ** rng.uniform(-0.5, 1.5) if kind == "rician" else 0.0
    spread = 10 ** rng.uniform(0.3, 1.7)
    return dufp.channels.correlated(count, antennas, users, spread, factor, rng)


def make_pool(size: Size, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Channels, and how many antennas each stands for.

    Rates depend on H only through `H^H H`, so a tall H is replaced by its triangular factor.
    """
    rows = min(max(size.antennas), size.users)
    channels = np.zeros((POOL_BATCHES, size.batch, rows, size.users), np.complex64)
    antennas = rng.choice(size.antennas, POOL_BATCHES)
    for block, count in zip(channels, antennas, strict=True):
        block[:, :count] = np.linalg.qr(fading(size.batch, int(count), size.users, rng), "r")
    return channels.reshape(-1, rows, size.users), np.repeat(antennas, size.batch)


def draw_cells(
    channels: np.ndarray, antennas: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Give each channel an SNR, gains, error variances and weights, at power = noise = 1."""
    count, rows, users = channels.shape

    def sometimes(
        chance: float, value: np.ndarray | float, other: np.ndarray | float
    ) -> np.ndarray:
        return np.where(rng.random((count, 1)) < chance, value, other)

    def per_cell(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (count, 1))

    def per_user(width: np.ndarray | float) -> np.ndarray:
        return rng.uniform(-1, 1, (count, users)) * width

    # With good estimates and like gains, all depends on which users are served. That is the
    # hardest thing to learn, so it gets more of the training where users outnumber antennas.
    contested = rng.random((count, 1)) < (0.45 if users > rows else 0.1)
    snr_db = sometimes(0.15, per_cell(-20, 55), per_cell(-3, 33))
    snr_db = np.where(contested, per_cell(13, 38), snr_db)
    path_db = 10 * np.log10(dufp.channels.large_scale_gains(count, users, seed=rng))
    path_db = (path_db - np.median(path_db, -1, keepdims=True)) * per_cell(0.7, 1.8)
    spread_db = sometimes(0.5, 0, sometimes(0.5, path_db, per_user(per_cell(0, 18))))
    gain_db = snr_db + np.where(contested, per_user(per_cell(0, 3)), spread_db)
    gain = 10 ** (np.minimum(gain_db, 85) / 10)

    nmse_db = sometimes(0.12, per_cell(-45, 0), per_cell(-26, -6))
    nmse_db = np.where(contested, per_cell(-36, -18), nmse_db)
    nmse = 10 ** ((nmse_db + sometimes(0.25, per_user(7), 0)) / 10)
    measured = gain * (abs(channels) ** 2).sum(1) / antennas[:, None]
    reference = sometimes(0.15, 10 ** (snr_db / 10), sometimes(0.6, gain, measured))

    weights = sometimes(0.55, 1.0, np.exp(per_user(per_cell(0.3, 2))))
    switched_off = rng.random((count, users)) < sometimes(0.15, per_cell(0, 0.7), 0)
    switched_off[:, 0] = False
    weights = weights * ~switched_off
    return {
        "channel": (channels * np.sqrt(gain)[:, None]).astype(np.complex64),
        "error_variance": sometimes(0.05, 0, nmse * reference).astype(np.float32),
        "weights": (weights / weights.max(-1, keepdims=True)).astype(np.float32),
    }


def train(steps: int, seed: int, fast: bool) -> dufp.AdaptiveBeamformer:
    rng = np.random.default_rng(seed)
    pools = [make_pool(size, rng) for size in SIZES]
    shape, rate = ((1, 16), 5e-3) if fast else ((8, 32), 1e-3)
    model = dufp.AdaptiveBeamformer(*shape, power=1.0, noise=1.0, num_draws=100, seed=seed)
    warmup = steps // 50
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, steps - warmup, alpha=0.005, warmup_target=rate, warmup_steps=warmup
    )
    # A channel on the edge between two sets of users has a gradient hundreds of times the usual
    # one. Without tight clipping, or trained much longer or faster, the worst cases get worse.
    optimizer = keras.optimizers.AdamW(schedule, 0.1, beta_2=0.995, global_clipnorm=0.01)
    model.compile(optimizer, dufp.QuantileWSRLoss(window=3, relative=True))
    optimizer.build(model.trainable_weights)
    # `fit` compiles for one size; this compiles the same step for each.
    train_step = tf.function(model.train_step, jit_compile=True, autograph=False)

    schedule_of_sizes = rng.choice(len(SIZES), steps, p=[size.frequency for size in SIZES])
    for step, choice in enumerate(progress := tqdm(schedule_of_sizes, mininterval=10)):
        channels, antennas = pools[choice]
        rows = rng.integers(len(channels), size=SIZES[choice].batch)
        cells = draw_cells(channels[rows], antennas[rows], rng)
        loss = float(train_step(tf.nest.map_structure(tf.constant, cells))["loss"])
        if not np.isfinite(loss):
            raise FloatingPointError(f"The loss is {loss} at step {step}.")
        if step % 1000 == 999:
            progress.set_postfix(loss=loss, refresh=False)
            model.reset_metrics()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", required=True, help="the .npz file of weights")
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fast", action="store_true", help="one small layer, for that effort")
    args = parser.parse_args()
    check_output(args.out, overwrite=args.overwrite, suffixes=[".npz"])
    model = train(args.steps, args.seed, args.fast)
    with atomic_path(args.out, overwrite=args.overwrite) as path:
        np.savez(path, **{kernel.name: kernel.numpy() for kernel in model.refinement.kernels})


if __name__ == "__main__":
    main()
