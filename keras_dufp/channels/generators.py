"""Seeded random channels, as complex64 NumPy arrays `[n, L, K]`."""

import math
from typing import NamedTuple

import numpy as np

from keras_dufp.arguments import checks

Seed = int | np.random.Generator | None
_SCATTERED_PATHS = 20
_USER_SPREAD_RATIO = 4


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
    *,
    user_antennas: int = 1,
) -> np.ndarray:
    """Spatially correlated or Rician fading at a half-wavelength linear array, of mean gain 1.

    Each user lies at a uniform angle in a sector of 120 degrees, and has 20 scattered paths at
    Gaussian angles about it.

    Args:
        count, antennas, users: The shape `[n, L, K]`.
        angular_spread: The standard deviation of the paths' angles, in degrees.
        rician_factor: The power of the line of sight over that of the scattered paths, linear.
        seed: An integer or a NumPy generator.
        user_antennas: N, for channels `[n, L, K N]`. Each user has a half-wavelength array that
            faces anywhere, at which the paths are spread four times as widely.
    """
    rng = np.random.default_rng(seed)
    paths = _Paths.draw(count, users, angular_spread, rician_factor, rng)
    return paths.channels(_in_sector(count, users, rng), antennas, user_antennas, rng)


def directional_covariances(
    count: int,
    antennas: int,
    users: int,
    angular_spread: float = 10.0,
    isotropic_share: float = 0.1,
    seed: Seed = None,
) -> np.ndarray:
    """Error covariances `[n, K, L, L]` of diagonal 1, each gathered about one direction.

    Under the same integer seed and sizes, the errors lie along the scattered paths of
    `correlated`, as those of an outdated estimate do. Scale them as
    `C * error_variance[..., None, None]`.

    Args:
        count, antennas, users: n, L and K.
        angular_spread: The standard deviation of the paths' angles, in degrees.
        isotropic_share: The share of the error's power that has no direction, from 0 to 1.
        seed: An integer or a NumPy generator.
    """
    checks.check_count("antennas", antennas)
    if checks.check_number("isotropic_share", isotropic_share, least=0) > 1:
        raise ValueError(
            f"`isotropic_share` must be at most 1. Received: isotropic_share={isotropic_share!r}"
        )
    rng = np.random.default_rng(seed)
    offsets = _Paths.draw(count, users, angular_spread, 0.0, rng).offsets[:, 1:]
    turn = _turn(_in_sector(count, users, rng) + offsets).swapaxes(1, 2)
    steering = turn[:, :, None] ** np.arange(antennas)[:, None]
    directional = steering @ steering.conj().swapaxes(2, 3) / _SCATTERED_PATHS
    mixed = (1 - isotropic_share) * directional + isotropic_share * np.eye(antennas)
    return mixed.astype(np.complex64)


def network(
    count: int,
    sites: int,
    antennas: int,
    users: int,
    *,
    user_antennas: int = 1,
    exponent: float = 3.5,
    shadowing_db: float = 8.0,
    angular_spread: float = 10.0,
    rician_factor: float = 0.0,
    seed: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring sites of a hexagonal grid, with path loss, shadowing and correlated fading.

    User k lies in the disc that covers the cell of site `k % S`. Each link has the fading of
    `correlated`, about the user's bearing from that site, and its own shadowing.

    Args:
        count, sites, users: n, S and K. The users are those of the whole network.
        antennas: L, at each site.
        user_antennas, angular_spread, rician_factor: As in `correlated`.
        exponent, shadowing_db: As in `large_scale_gains`.
        seed: An integer or a NumPy generator.

    Returns:
        The channels `[n, S L, K N]`, and the mean gains `[n, S, K]` that they include, relative to
        the cell edge. `serving = gains == gains.max(1, keepdims=True)` gives each user to its
        strongest site.
    """
    shape = checks.check_count("count", count), checks.check_count("users", users)
    places = _hexagonal_grid(checks.check_count("sites", sites))
    rng = np.random.default_rng(seed)
    from_home = _distances(shape, rng) * np.exp(2j * np.pi * rng.random(shape))
    links = (places[np.arange(users) % sites] + from_home)[:, None] - places[:, None]
    gains = _gains(abs(links), exponent, shadowing_db, rng)
    paths = _Paths.draw(count * sites, users, angular_spread, rician_factor, rng)
    fading = paths.channels(np.angle(links).reshape(-1, 1, users), antennas, user_antennas, rng)
    amplitudes = np.repeat(np.sqrt(gains), user_antennas, -1).reshape(count * sites, 1, -1)
    return (fading * amplitudes).reshape(count, sites * antennas, -1), gains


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
    rng = np.random.default_rng(seed)
    return _gains(_distances(shape, rng), exponent, shadowing_db, rng)


class _Paths(NamedTuple):
    """The line of sight and then the scattered paths of each user, `[n, paths, K]`."""

    amplitudes: np.ndarray
    offsets: np.ndarray  # From the user's bearing, in radians.
    spread: float

    @classmethod
    def draw(
        cls,
        count: int,
        users: int,
        angular_spread: float,
        rician_factor: float,
        rng: np.random.Generator,
    ) -> "_Paths":
        spread = np.radians(checks.check_number("angular_spread", angular_spread, least=0))
        factor = checks.check_number("rician_factor", rician_factor, least=0)
        scattered = rayleigh(count, _SCATTERED_PATHS, users, rng) / np.sqrt(_SCATTERED_PATHS)
        direct = np.sqrt(factor) * np.exp(2j * np.pi * rng.random((count, 1, users)))
        amplitudes = np.concatenate([direct, scattered], 1) / np.sqrt(1 + factor)
        offsets = rng.normal(0, spread, amplitudes.shape)
        offsets[:, 0] = 0
        return cls(amplitudes.astype(np.complex64), offsets, spread)

    def channels(
        self, bearings: np.ndarray, antennas: int, user_antennas: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The sum of the paths at each pair of antennas, for bearings `[n, 1, K]`."""
        checks.check_count("antennas", antennas)
        paths = self.amplitudes[..., None]
        if checks.check_count("user_antennas", user_antennas) > 1:
            facing = rng.uniform(-np.pi, np.pi, bearings.shape)
            arrivals = rng.normal(facing, _USER_SPREAD_RATIO * self.spread, self.offsets.shape)
            paths = paths * _turn(arrivals)[..., None] ** np.arange(user_antennas)
        paths = paths.astype(np.complex64).reshape(*paths.shape[:2], -1)
        turn = np.repeat(_turn(bearings + self.offsets).astype(np.complex64), user_antennas, -1)
        channels = np.empty((len(paths), antennas, paths.shape[-1]), np.complex64)
        for antenna in range(antennas):
            channels[:, antenna] = paths.sum(1)
            paths *= turn
        return channels


def _turn(angles: np.ndarray) -> np.ndarray:
    """What a path's phase gains from one antenna to the next."""
    return np.exp(1j * np.pi * np.sin(angles))


def _in_sector(count: int, users: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(-np.pi / 3, np.pi / 3, (count, 1, users))


def _distances(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return np.sqrt(rng.uniform(0.05**2, 1, shape))


def _gains(
    distances: np.ndarray, exponent: float, shadowing_db: float, rng: np.random.Generator
) -> np.ndarray:
    checks.check_number("exponent", exponent, least=0)
    checks.check_number("shadowing_db", shadowing_db, least=0)
    shadowing = 10 ** (rng.normal(0, shadowing_db, distances.shape) / 10)
    return (distances**-exponent * shadowing).astype(np.float32)


def _hexagonal_grid(sites: int) -> np.ndarray:
    """Compactly placed centres of cells of radius 1, as complex numbers."""
    reach = math.isqrt(sites)
    steps = np.arange(-reach, reach + 1)
    grid = np.sqrt(3) * (steps + steps[:, None] * np.exp(1j * np.pi / 3)).ravel()
    # Measured from just off the centre, so that the first three sites are mutual neighbours.
    return grid[np.argsort(abs(grid - (0.02 + 0.01j)), kind="stable")[:sites]]
