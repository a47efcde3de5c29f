"""What floors on rates come to on drawn errors, in NumPy and so apart from the library's scores."""

import numpy as np

import keras_dufp as dufp


def drawn_rates(
    H: np.ndarray, V: np.ndarray, error_variance: float, num_draws: int, seed: int
) -> np.ndarray:
    """`[n, K, num_draws]`, at a noise of 1."""
    rng, (_, antennas, users) = np.random.default_rng(seed), H.shape

    def one(h: np.ndarray, v: np.ndarray) -> np.ndarray:
        errors = dufp.channels.rayleigh(users, antennas, num_draws, rng)
        received = abs(v.conj().T @ (h.T[..., None] + error_variance**0.5 * errors)) ** 2
        total = 1 + received.sum(1, float)
        return np.log2(total / (total - np.einsum("kkb->kb", received)))

    return np.array(list(map(one, H, V)))


def power_db(V: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.linalg.norm(V, axis=(1, 2)).astype(float))
