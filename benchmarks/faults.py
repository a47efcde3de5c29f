"""What real radios do to soundings `[n, T, F, L, K]`. Each function gives a changed copy."""

import numpy as np

from keras_dufp.channels import rayleigh

Index = int | slice | list[int]


def _amplitude(x: np.ndarray, db: float) -> np.ndarray:
    """So many dB over each user's mean, `[n, 1, 1, 1, K]`."""
    return np.sqrt(np.mean(abs(x) ** 2, (1, 2, 3), keepdims=True)) * 10 ** (db / 20)


def noisy(
    x: np.ndarray,
    snr_db: float,
    times: Index = slice(None),
    bands: Index = slice(None),
    seed: int = 0,
) -> np.ndarray:
    """White noise, on all soundings and bands or on some."""
    noise, result = rayleigh(x.size, 1, 1, seed).reshape(x.shape) * _amplitude(x, -snr_db), x.copy()
    result[:, times, bands] += noise[:, times, bands]
    return result


def drifting(
    x: np.ndarray, phase: float = np.pi, timing: float = 0.05, gain_db: float = 1.0, seed: int = 0
) -> np.ndarray:
    """Each sounding of a user gets a phase up to `phase`, and a normal timing offset and gain.

    `timing` is the standard deviation of the phase's slope, in turns from band to band.
    """
    rng, shape = np.random.default_rng(seed), (*x.shape[:2], 1, 1, x.shape[-1])
    bands = np.arange(x.shape[2]).reshape(-1, 1, 1) - x.shape[2] // 2
    angle = rng.uniform(-phase, phase, shape) + 2 * np.pi * bands * rng.normal(0, timing, shape)
    return (x * np.exp(1j * angle) * 10 ** (rng.normal(0, gain_db, shape) / 20)).astype(x.dtype)


def uncalibrated(x: np.ndarray, deviation: float, seed: int = 0) -> np.ndarray:
    """Each antenna gives each sounding a factor of its own, whose logarithm is complex normal."""
    n, times, _, antennas, _ = x.shape
    logs = deviation * rayleigh(n, times, antennas, seed)
    return x * np.exp(logs)[:, :, None, :, None]


def leaking(x: np.ndarray, band: int, db: float) -> np.ndarray:
    """The receiver's oscillator adds a constant to one band."""
    result = x.copy()
    result[:, :, band] += _amplitude(x, db)[:, :, 0]
    return result


def reported(x: np.ndarray) -> np.ndarray:
    """Each user reports the best of 4 L beams and its gain, for `[..., L, K]`."""
    antennas = x.shape[-2]
    beams = np.fft.ifft(np.eye(4 * antennas), norm="forward")[:, :antennas] / np.sqrt(antennas)
    gains = abs(beams.conj() @ x)
    best = beams[gains.argmax(-2)].swapaxes(-2, -1)
    return (best * gains.max(-2, keepdims=True)).astype(x.dtype)


def lost(x: np.ndarray, times: Index, bands: Index = slice(None)) -> np.ndarray:
    result = x.copy()
    result[:, times, bands] = 0
    return result


def hopping(x: np.ndarray, hops: int, comb: bool = False) -> np.ndarray:
    """Each sounding covers the next of so many blocks of bands, or of interleaved combs."""
    times, bands = np.ogrid[: x.shape[1], : x.shape[2]]
    part = bands % hops if comb else bands * hops // x.shape[2]
    return x * (part == times % hops)[..., None, None]


def patchy(x: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    """That share of each user's bands is lost at random, in each sounding anew."""
    return x * (np.random.default_rng(seed).random((*x.shape[:3], 1, x.shape[-1])) >= share)


def newest(x: np.ndarray) -> np.ndarray:
    """What a radio without prediction uses: each entry as it was last sounded, `[n, F, L, K]`."""
    age = (x != 0)[:, ::-1].argmax(1)
    return np.take_along_axis(x[:, ::-1], age[:, None], 1)[:, 0]
