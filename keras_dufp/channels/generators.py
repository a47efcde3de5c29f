"""Seeded random channels, as complex64 NumPy arrays `[n, L, K]`."""

import numpy as np

from keras_dufp import checks

Seed = int | np.random.Generator | None


def rayleigh(count: int, antennas: int, users: int, seed: Seed = None) -> np.ndarray:
    """Independent entries from CN(0, 1), as in the paper.

    Args:
        count, antennas, users: The shape `[n, L, K]`.
        seed: An integer or a NumPy generator.
    """
    sizes = {"count": count, "antennas": antennas, "users": users}
    shape = [checks.check_count(name, size) for name, size in sizes.items()]
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    return parts.view(np.complex64)[..., 0] / np.float32(np.sqrt(2))


def correlated(
    count: int,
    antennas: int,
    users: int,
    angular_spread: float = 10.0,
    rician_factor: float = 0.0,
    seed: Seed = None,
) -> np.ndarray:
    """Spatially correlated or Rician fading at a half-wavelength linear array, of mean gain 1.

    Each user lies at a uniform angle in a sector of 120 degrees, and has 20 scattered paths at
    Gaussian angles about it.

    Args:
        count, antennas, users: The shape `[n, L, K]`.
        angular_spread: The standard deviation of the paths' angles, in degrees.
        rician_factor: The power of the line of sight over that of the scattered paths, linear.
        seed: An integer or a NumPy generator.
    """
    num_paths = 20
    checks.check_count("antennas", antennas)
    spread = np.radians(checks.check_number("angular_spread", angular_spread, least=0))
    factor = checks.check_number("rician_factor", rician_factor, least=0)
    rng = np.random.default_rng(seed)
    scattered = rayleigh(count, num_paths, users, rng) / np.sqrt(num_paths)
    direct = np.sqrt(factor) * np.exp(2j * np.pi * rng.random((count, 1, users)))
    paths = (np.concatenate([direct, scattered], 1) / np.sqrt(1 + factor)).astype(np.complex64)
    offsets = rng.normal(0, spread, paths.shape)
    offsets[:, 0] = 0
    angles = rng.uniform(-np.pi / 3, np.pi / 3, (count, 1, users)) + offsets
    turn = np.exp(1j * np.pi * np.sin(angles)).astype(np.complex64)
    channels = np.empty((count, antennas, users), np.complex64)
    for antenna in range(antennas):
        channels[:, antenna] = paths.sum(1)
        paths *= turn
    return channels


def large_scale_gains(
    count: int,
    users: int,
    exponent: float = 3.5,
    shadowing_db: float = 8.0,
    seed: Seed = None,
) -> np.ndarray:
    """Path loss and log-normal shadowing, `[n, K]`, linear and relative to the cell edge.

    Users are uniform over a disc, outside a twentieth of its radius. Apply the gains as
    `H * np.sqrt(gains)[:, None, :]`.

    Args:
        count, users: The shape `[n, K]`.
        exponent: Power falls with distance to this power.
        shadowing_db: The standard deviation of the shadowing.
        seed: An integer or a NumPy generator.
    """
    shape = checks.check_count("count", count), checks.check_count("users", users)
    checks.check_number("exponent", exponent, least=0)
    checks.check_number("shadowing_db", shadowing_db, least=0)
    rng = np.random.default_rng(seed)
    distance = np.sqrt(rng.uniform(0.05**2, 1, shape))
    shadowing = 10 ** (rng.normal(0, shadowing_db, shape) / 10)
    return (distance**-exponent * shadowing).astype(np.float32)
