"""Probes for a line of antennas half a wavelength apart."""

from typing import Any

import numpy as np


def towards(antennas: int, degrees: Any) -> np.ndarray:
    """`a a^H` for each angle, `[P, L, L]`, which reads the power that is sent that way."""
    a = np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(antennas)))
    return (a[:, :, None] * a[:, None].conj()).astype("complex64")
