"""Own problems on Rayleigh channels at a noise of 1: the channels, and `beamform`'s keywords."""

from typing import Any

import numpy as np

from examples.support.beams import towards
from keras_dufp.channels import rayleigh

Case = tuple[np.ndarray, dict[str, Any]]

_PAPER = {"power": 10.0, "error_variance": 0.05}


def efficiency(count: int) -> Case:
    goal = {"objective": "energy_efficiency", "circuit_power": 1.0}
    return rayleigh(count, 4, 4, seed=0), _PAPER | goal


def sensing(count: int, antennas: int = 8, users: int = 4, targets: int = 3) -> Case:
    """Each target is to get twice what one antenna would send it with all the power."""
    probes = towards(antennas, np.linspace(-30, 30, targets))
    link = {"power": 100.0, "error_variance": 0.003, "probes": probes, "probe_floor": 200.0}
    # A sector that is full of targets can be lit less brightly than three points.
    link["probe_floor"] *= 1 if targets <= 3 else 0.75
    return rayleigh(count, antennas, users, seed=0), link


def interference(count: int) -> Case:
    """A protected receiver hears at most a tenth of its noise."""
    channel = rayleigh(count, 4, 1, seed=1)
    goal = {"probes": (channel @ channel.conj().mT)[:, None], "probe_cap": 0.1}
    return rayleigh(count, 4, 4, seed=0), _PAPER | goal


def least_power(count: int, antennas: int, users: int) -> Case:
    link = {"power": 100.0, "error_variance": 0.0, "objective": "least_power", "min_rate": 2.0}
    return rayleigh(count, antennas, users, seed=0), link


def limited_by_errors(count: int, objective: str) -> Case:
    return rayleigh(count, 4, 4, seed=0), _PAPER | {"power": 100.0, "objective": objective}
