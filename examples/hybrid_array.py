"""A hybrid array, whose phase shifters are set for each channel by gradients through the solver."""

import support.quiet  # noqa: F401

# isort: split
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from support.options import parse_options
from support.phases import ascent, phasors
from support.sweeps import report

options = parse_options(__doc__)
# There is one radio chain for each user.
antennas, users, count, steps = (4, 2, 8, 20) if options.tiny else (16, 4, 256, 200)
seed = options.settings.test_seed
H = dufp.channels.correlated(count, antennas, users, seed=seed)


def rate(phases: Any, power: Any, precoder: Callable) -> tf.Tensor:
    """With analogue beams of these phases, `[n, L, chains]`, and a digital precoder behind them."""
    analogue = phasors(phases)
    # In an orthonormal basis of the analogue beams, the precoder's power is the radiated power.
    root = tf.linalg.cholesky(tf.matmul(analogue, analogue, adjoint_a=True))
    effective = tf.linalg.triangular_solve(root, tf.matmul(analogue, H, adjoint_a=True))
    return dufp.wsr(effective, precoder(effective, power=power, error_variance=0.0))


def nearest_to(V: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Alternating minimisation of `|V - analogue @ digital|`. Each of its steps is exact."""
    analogue = np.exp(1j * first.astype(float))
    for _ in range(steps):
        digital = np.linalg.pinv(analogue) @ V
        for chain in range(users):
            row = digital[:, chain, None]
            rest = V - analogue @ digital + analogue[..., chain, None] * row
            analogue[..., chain] = np.exp(1j * np.angle(np.vecdot(row, rest)))
    return np.angle(analogue)


solver = dufp.Beamform(effort="fast")
improve = ascent(lambda phases, power: rate(phases, power, solver), steps, step_size=0.1)

# Each analogue beam takes the phases of one user's channel.
matched = np.angle(H)
rates = {}
for snr_db in (10,) if options.tiny else (-10, 0, 10, 20):
    power = 10 ** (snr_db / 10)
    V = solver(H, power=power, error_variance=0.0).numpy()
    rates[snr_db] = {
        "Phases by gradients, Beamform": rate(improve(matched, power), power, solver),
        "Alternating minimisation, Beamform": rate(nearest_to(V, matched), power, solver),
        "Matched phases, Beamform": rate(matched, power, solver),
        "Matched phases, RZF": rate(matched, power, dufp.baselines.rzf),
        "Fully digital, Beamform": dufp.wsr(H, V),
    }

settings = {"antennas": antennas, "users": users, "channels": count, "steps": steps, "seed": seed}
axis = ("snr_db", "SNR (dB)")
report(rates, axis, options.out / "hybrid_array", settings, bound="Fully digital, Beamform")
