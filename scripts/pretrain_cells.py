"""Train the weights that ship for real cells, on generated channels alone.

python scripts/pretrain_cells.py --out keras_dufp/solvers/cell_weights.npz --overwrite
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from tqdm import tqdm

import keras_dufp as dufp
from keras_dufp.files import atomic_path, check_output


class Kind(NamedTuple):
    """A form of the problem that is compiled, and how much it is trained."""

    sites: int
    antennas: int
    users: int
    user_antennas: int
    limit: str
    has_serving: bool = False
    has_covariance: bool = False
    frequency: float = 1.0


KINDS = (
    Kind(1, 10, 5, 2, "power"),
    Kind(1, 20, 4, 4, "antenna_power", frequency=0.8),
    Kind(1, 5, 5, 1, "antenna_power"),
    Kind(1, 36, 12, 1, "antenna_power"),
    Kind(1, 18, 7, 1, "power", has_covariance=True, frequency=1.5),
    Kind(3, 6, 8, 1, "site_power", has_serving=True, frequency=1.2),
    Kind(3, 6, 8, 1, "site_power", frequency=1.3),
)
NUM_LAYERS, UNITS, BATCH, POOL_BLOCKS, NUM_DRAWS = 4, 16, 16, 400, 60


def draw_block(kind: Kind, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Problems with one kind of fading, at a total power and a noise of 1."""
    sites, antennas, users, size = kind[:4]

    def per_cell(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (BATCH, 1, 1))

    def sometimes(chance: float, value: Any, other: Any) -> np.ndarray:
        return np.where(rng.random((BATCH, 1, 1)) < chance, value, other)

    spread, seed = 10 ** rng.uniform(0.5, 1.7), int(rng.integers(2**31))
    fading = {"angular_spread": spread, "user_antennas": size, "seed": seed}
    fading["rician_factor"] = 10 ** rng.uniform(-0.5, 1) * (rng.random() < 0.3)
    if sites == 1:
        H = dufp.channels.correlated(BATCH, antennas, users, **fading)
        path = dufp.channels.large_scale_gains(BATCH, users, seed=rng)[:, None]
    else:
        H, path = dufp.channels.network(BATCH, sites, antennas, users, **fading)
        H = H / np.sqrt(np.kron(path, np.ones((antennas, size))))
    if rng.random() < 0.35:
        H = dufp.channels.rayleigh(BATCH, sites * antennas, users * size, rng)

    # A small exponent evens the gains out, so that all sites interfere as strongly as they serve.
    relative = path / np.median(path.max(1, keepdims=True), -1, keepdims=True)
    exponent = sometimes(0.35, per_cell(0, 0.2), per_cell(0.3, 1.3))
    snr_db = sometimes(0.15, per_cell(-10, 45), per_cell(3, 32))
    # In a real cell the errors, and not the noise, limit users whose gains lie decades apart.
    is_real = rng.random((BATCH, 1, 1)) < 0.4
    exponent = np.where(is_real, per_cell(0.8, 2), exponent)
    gain = relative**exponent * 10 ** (np.where(is_real, per_cell(15, 45), snr_db) / 10)
    gain = np.minimum(gain, 1e8)
    H = H * np.sqrt(np.kron(gain, np.ones((antennas, size))))
    nmse = 10 ** (sometimes(0.25, per_cell(-40, -3), per_cell(-22, -8)) / 10)
    variance = gain * nmse * 10 ** sometimes(0.3, rng.uniform(-0.7, 0.7, (BATCH, 1, users)), 0)

    weights = sometimes(0.65, 1, np.exp(rng.uniform(-1, 1, (BATCH, 1, users)) * per_cell(0.3, 1.5)))
    is_on = rng.random((BATCH, 1, users)) > sometimes(0.2, per_cell(0, 0.6), 0)
    is_on[..., 0] = True
    cell = {"channel": H, "weights": (weights * is_on)[:, 0]}
    if kind.has_covariance:
        share = 10 ** rng.uniform(-4, -0.2)
        shape = dufp.channels.directional_covariances(BATCH, antennas, users, spread, share, seed)
        cell["error_covariance"] = shape * variance[:, 0, :, None, None]
    elif sites > 1:
        cell["error_profile"] = np.repeat(variance, antennas, 1).swapaxes(1, 2)
    else:
        cell["error_variance"] = variance[:, 0]
    groups = {"power": 1, "site_power": sites, "antenna_power": sites * antennas}[kind.limit]
    limits = sometimes(0.7, 1, 10 ** rng.uniform(-0.6, 0.6, (BATCH, 1, groups)))[:, 0]
    limits = limits / limits.sum(-1, keepdims=True)
    cell[kind.limit] = limits[:, 0] if kind.limit == "power" else limits
    if kind.has_serving:
        own = np.arange(sites)[:, None] == np.arange(users) % sites
        cell["serving"] = sometimes(0.5, path == path.max(1, keepdims=True), own)
    return {name: x.astype("c8" if np.iscomplexobj(x) else "f4") for name, x in cell.items()}


def make_pool(kind: Kind, rng: np.random.Generator) -> dict[str, np.ndarray]:
    blocks = [draw_block(kind, rng) for _ in range(POOL_BLOCKS)]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def train(steps: int, seed: int, save: Callable[[dufp.AdaptiveBeamformer], None]) -> None:
    rng = np.random.default_rng(seed)
    pools = [make_pool(kind, rng) for kind in KINDS]
    model = dufp.AdaptiveBeamformer(NUM_LAYERS, UNITS, serving=True, num_draws=NUM_DRAWS, seed=seed)
    warmup = steps // 50
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, steps - warmup, alpha=0.01, warmup_target=2.5e-3, warmup_steps=warmup
    )
    # As for the paper's cell, a few channels have gradients that dwarf the rest.
    optimizer = keras.optimizers.AdamW(schedule, 0.05, beta_2=0.995, global_clipnorm=0.002)
    optimizer.build(model.trainable_weights)
    apply = tf.function(lambda found: optimizer.apply(found, model.weights), autograph=False)
    loss_of = dufp.QuantileWSRLoss(window=2, relative=True)

    @tf.function(jit_compile=True, autograph=False)
    def gradients(problem: dict[str, Any], seed: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = loss_of(None, model.injection.score(*model.unfold(problem)[:2], seed))
        return tape.gradient(loss, model.trainable_weights)

    frequencies = np.array([kind.frequency for kind in KINDS])
    choices = rng.choice(len(KINDS), steps, p=frequencies / frequencies.sum())
    skipped = 0
    for step, choice in enumerate(tqdm(choices, mininterval=30)):
        kind, pool = KINDS[choice], pools[choice]
        rows = rng.integers(BATCH * POOL_BLOCKS, size=BATCH)
        problem = {name: tf.constant(x[rows]) for name, x in pool.items()}
        problem |= {"user_antennas": kind.user_antennas} if kind.user_antennas > 1 else {}
        problem |= {"is_exclusive": True} if kind.has_serving else {}
        found = gradients(problem, tf.constant([seed, step]))
        if np.isfinite(tf.linalg.global_norm(found)):
            apply(found)
        else:
            skipped += 1
            tqdm.write(f"Skipped step {step}, of {kind}: its gradient is not finite.")
        if skipped > 20 + step // 100:
            raise FloatingPointError(f"{skipped} of {step} gradients were not finite.")
        if step % 500 == 499 or step == steps - 1:
            save(model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", required=True, help="the .npz file, written every 500 steps")
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    check_output(args.out, overwrite=args.overwrite, suffixes=[".npz"])

    def save(model: dufp.AdaptiveBeamformer) -> None:
        with atomic_path(args.out, overwrite=True) as path:
            np.savez(path, **{kernel.name: kernel.numpy() for kernel in model.refinement.kernels})

    train(args.steps, args.seed, save)


if __name__ == "__main__":
    main()
