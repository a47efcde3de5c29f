"""A reconfigurable surface, whose phases are found for each channel by gradients through the solver."""

import support.quiet  # noqa: F401

# isort: split
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from support.ascent import ascent
from support.curves import report
from support.options import parse_options

ANTENNAS, USERS, ELEMENTS, POWER = 4, 4, 64, 10.0
DIRECT_GAIN, GAIN_PER_ELEMENT = 0.1, 0.003

options = parse_options(__doc__)
count, steps = {"full": (256, 150), "quick": (64, 60), "tiny": (2, 2)}[options.scale]
rng = np.random.default_rng(seed := options.settings.test_seed)
direct = DIRECT_GAIN**0.5 * dufp.channels.rayleigh(count, ANTENNAS, USERS, rng)
to_surface = GAIN_PER_ELEMENT**0.5 * dufp.channels.rayleigh(count, ANTENNAS, ELEMENTS, rng)
to_users = dufp.channels.rayleigh(count, ELEMENTS, USERS, rng)
solver = dufp.Beamform(POWER, error_variance=0.0, effort="fast")


def channel(phases: Any, incoming: Any) -> tf.Tensor:
    return direct + (incoming * tf.complex(tf.cos(phases), tf.sin(phases))[:, None]) @ to_users


def rate(phases: Any, incoming: Any) -> tf.Tensor:
    H = channel(phases, incoming)
    return dufp.wsr(H, solver(H))


def aligned(incoming: np.ndarray) -> np.ndarray:
    """The phases that make one user's channel strongest, for the user whom that suits best."""
    paths = np.einsum("nlm,nmk->nklm", incoming, to_users)
    h = own = direct.swapaxes(1, 2)
    for _ in range(20):
        phases = -np.angle(np.einsum("nkl,nklm->nkm", h.conj(), paths))
        h = own + np.einsum("nklm,nkm->nkl", paths, np.exp(1j * phases))
    return phases[np.arange(count), np.linalg.norm(h, axis=-1).argmax(1)]


ascend, rates = ascent(rate, steps), {}
for elements in (8,) if options.tiny else (8, 16, 32, 64):
    # A smaller surface is this one with elements switched off, so one compilation serves all.
    incoming = to_surface * (np.arange(ELEMENTS) < elements)
    start = aligned(incoming)
    methods = {
        "Phases by gradients": ascend(start, incoming),
        "Aligned to the strongest user": start,
        "Random phases": rng.uniform(0, 2 * np.pi, start.shape).astype("float32"),
    }
    rates[elements] = {name: rate(phases, incoming).numpy() for name, phases in methods.items()}

settings = {"antennas": ANTENNAS, "users": USERS, "power": POWER, "direct_gain": DIRECT_GAIN}
settings |= {"gain_per_element": GAIN_PER_ELEMENT, "steps": steps, "channels": count, "seed": seed}
report(options.out / "surface", rates, "elements", "Elements of the surface", settings)
