"""A hybrid array, whose analogue phases are found for each channel by gradients through the solver."""

import support.quiet  # noqa: F401

# isort: split
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from support.ascent import ascent
from support.curves import report
from support.options import parse_options

ANTENNAS, USERS = 16, 4  # There is one radio chain for each user.

options = parse_options(__doc__)
count, steps = {"full": (256, 150), "quick": (64, 60), "tiny": (2, 2)}[options.scale]
seed = options.settings.test_seed
H = dufp.channels.correlated(count, ANTENNAS, USERS, seed=seed)
solver = dufp.Beamform(error_variance=0.0, effort="fast")


def hybrid(phases: Any, power: Any, digital: Callable) -> tf.Tensor:
    """The analogue beams, times the `digital` beamformer of the channel that the chains see."""
    beams = tf.complex(tf.cos(phases), tf.sin(phases))
    # With the chains mixed into orthonormal beams, the digital power is the radiated power.
    mixing = tf.linalg.cholesky(tf.linalg.adjoint(beams) @ beams)
    combiner = tf.linalg.triangular_solve(mixing, tf.linalg.adjoint(beams))
    return tf.linalg.adjoint(combiner) @ digital(combiner @ H, power=power)


ascend = ascent(lambda phases, power: dufp.wsr(H, hybrid(phases, power, solver)), steps)
matched, rates = np.angle(H), {}
for snr_db in (10,) if options.tiny else (-10, 0, 10, 20):
    power = np.float32(10 ** (snr_db / 10))
    beamformers = {
        "Phases by gradients": hybrid(ascend(matched, power), power, solver),
        "Matched phases, Beamform": hybrid(matched, power, solver),
        "Matched phases, RZF": hybrid(matched, power, dufp.baselines.rzf),
        "Fully digital": solver(H, power=power),
    }
    rates[snr_db] = {name: dufp.wsr(H, V.numpy()) for name, V in beamformers.items()}

settings = {"antennas": ANTENNAS, "users": USERS, "steps": steps, "channels": count, "seed": seed}
report(options.out / "hybrid_array", rates, "snr_db", "SNR (dB)", settings)
