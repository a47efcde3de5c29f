"""Batched NumPy WMMSE and scoring, with the same savings as the library's own."""

import numpy as np

_BISECTIONS = 50


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-2, -1)


def _abs2(x: np.ndarray) -> np.ndarray:
    return x.real**2 + x.imag**2


def wmmse(H: np.ndarray, power: float, iterations: int, error_variance: float = 0.0) -> np.ndarray:
    """From the matched filter, at noise 1. With L > K it works in a basis of the channels."""
    H = H.astype(complex)
    basis = None
    if H.shape[1] > H.shape[2]:
        basis, H = np.linalg.qr(H)
    heard_by = _adjoint(H)
    V = H * np.sqrt(power / _abs2(H).sum((1, 2), keepdims=True))
    for _ in range(iterations):
        gains = heard_by @ V
        own = np.einsum("nkk->nk", gains)
        received = _abs2(gains).sum(2) + 1 + error_variance * _abs2(V).sum((1, 2))[:, None]
        receiver, weight = own / received, received / (received - _abs2(own))
        curvature = weight * _abs2(receiver)
        values, vectors = np.linalg.eigh((H * curvature[:, None]) @ heard_by)
        values = values.clip(0) + error_variance * curvature.sum(1, keepdims=True)
        rotated = _adjoint(vectors) @ (H * (weight * receiver)[:, None])
        values += _least_multiplier(values, _abs2(rotated).sum(2) / power)[:, None]
        V = vectors @ (rotated / values[..., None])
    return V if basis is None else basis @ V


def _least_multiplier(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    # With the batch last, each operation runs along contiguous memory.
    values, energy = values.T.copy(), energy.T.copy()
    multiplier = np.sqrt(energy.sum(0))
    width = multiplier.copy()
    for _ in range(_BISECTIONS):
        width /= 2
        trial = multiplier - width
        multiplier = np.where((energy / (values + trial) ** 2).sum(0) <= 1, trial, multiplier)
    return multiplier


def robust_wsr(
    H: np.ndarray, V: np.ndarray, error_variance: float, num_draws: int, share_draws: bool
) -> np.ndarray:
    """The 5 % quantile in single precision, 128 channels at a time."""
    rng = np.random.default_rng(0)
    _, antennas, users = H.shape
    rank, diagonal, scores = int(np.ceil(0.05 * num_draws)) - 1, np.arange(users), []
    for first in range(0, len(H), 128):
        beams, channel = _adjoint(V[first : first + 128]), H[first : first + 128]
        shape = (1 if share_draws else len(beams), antennas, 2 * users * num_draws)
        errors = rng.standard_normal(shape, np.float32).view(np.complex64)
        scaled = beams * (error_variance / 2) ** 0.5
        gains = scaled.reshape(-1, antennas) @ errors[0] if share_draws else scaled @ errors
        gains = gains.reshape(-1, users, users, num_draws)
        gains += (beams @ channel)[..., None]
        received = _abs2(gains)
        total = received.sum(1) + 1
        rates = np.log2(total / (total - received[:, diagonal, diagonal])).sum(1)
        scores.append(np.partition(rates, rank)[:, rank])
    return np.concatenate(scores)
