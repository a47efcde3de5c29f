"""A reconfigurable surface, whose phases are found by gradients through the solver."""

import support.quiet  # noqa: F401

# isort: split
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from support.options import parse_options
from support.phases import ascent, phasors
from support.sweeps import report

options = parse_options(__doc__)
antennas, users, elements, count, steps = (2, 2, 8, 8, 20) if options.tiny else (4, 4, 32, 256, 200)
seed = options.settings.test_seed
rng = np.random.default_rng(seed)
# With random phases, the direct path and the reflected one each have a mean gain of a half.
direct = dufp.channels.rayleigh(count, antennas, users, rng) / 2**0.5
to_surface = dufp.channels.rayleigh(count, antennas, elements, rng) / (2 * elements) ** 0.5
from_surface = dufp.channels.rayleigh(count, elements, users, rng)
solver = dufp.Beamform(error_variance=0.0, effort="fast")


def channel(phases: Any) -> tf.Tensor:
    return direct + (to_surface * phasors(phases)[:, None]) @ from_surface


def rate(phases: Any, power: Any) -> tf.Tensor:
    H = channel(phases)
    return dufp.wsr(H, solver(H, power=power))


def log_det(phases: Any, power: Any) -> tf.Tensor:
    """The sum capacity at equal powers, in nats: the usual aim, which needs no solver."""
    H = channel(phases)
    gram = tf.matmul(H, H, adjoint_a=True) * tf.cast(power / users, H.dtype)
    # XLA cannot compile the gradient of `tf.linalg.logdet`.
    root = tf.linalg.cholesky(tf.eye(users, dtype=H.dtype) + gram)
    return 2 * tf.reduce_sum(tf.math.log(tf.math.real(tf.linalg.diag_part(root))), -1)


def aligned_to(user: int) -> np.ndarray:
    """Alternate between a user's matched beam and the phases at which all paths add up in it."""
    beam = direct[..., user]
    for _ in range(20):
        paths = np.einsum("nl,nle,ne->ne", beam.conj(), to_surface, from_surface[..., user])
        phases = np.angle(np.vecdot(beam, direct[..., user]))[:, None] - np.angle(paths)
        beam = channel(phases).numpy()[..., user]
    return phases


candidates = np.stack([aligned_to(user) for user in range(users)])
gains = [np.linalg.norm(channel(x)[..., user], axis=1) for user, x in enumerate(candidates)]
aligned = candidates[np.argmax(gains, 0), np.arange(count)]
random = rng.uniform(-np.pi, np.pi, (count, elements))

raise_log_det, raise_rate = (ascent(aim, steps, step_size=0.3) for aim in (log_det, rate))
rates = {}
for snr_db in (10,) if options.tiny else (-10, 0, 10, 20):
    power = 10 ** (snr_db / 10)
    classical = raise_log_det(aligned, power)
    rates[snr_db] = {
        "Gradients through the solver": rate(raise_rate(classical, power), power),
        "Greatest log det": rate(classical, power),
        "Aligned to the strongest user": rate(aligned, power),
        "Random phases": rate(random, power),
    }

sizes = {"antennas": antennas, "users": users, "elements": elements, "channels": count}
settings = sizes | {"steps": steps, "seed": seed}
report(rates, ("snr_db", "SNR (dB)"), options.out / "surface", settings)
