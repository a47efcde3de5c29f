"""What floors on rates come to on drawn errors, in NumPy and so apart from the library's scores."""

import numpy as np

import keras_dufp as dufp
from support.options import Settings

DRAWS = 4000
# A floor is missed at an outage of so many times gamma. Under that, the draws may be at fault.
SLACK = 1.25
_ROUNDS = 12


def drawn_rates(H: np.ndarray, V: np.ndarray, error_variance: float, seed: int) -> np.ndarray:
    """`[n, K, DRAWS]`, at a noise of 1."""
    rng, (_, antennas, users) = np.random.default_rng(seed), H.shape

    def one(h: np.ndarray, v: np.ndarray) -> np.ndarray:
        errors = dufp.channels.rayleigh(users, antennas, DRAWS, rng)
        received = abs(v.conj().T @ (h.T[..., None] + error_variance**0.5 * errors)) ** 2
        total = 1 + received.sum(1, float)
        return np.log2(total / (total - np.einsum("kkb->kb", received)))

    return np.array(list(map(one, H, V)))


def power_db(V: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.linalg.norm(V, axis=(1, 2)).astype(float))


def uses_less(V: np.ndarray, limit: float) -> np.ndarray:
    """Where floors are out of reach, a method for the least power gives all of it, or none."""
    power = np.linalg.norm(V, axis=(1, 2)) ** 2
    return (power > 0) & (power < 0.99 * limit)


def with_drawn_margins(
    H: np.ndarray, limit: float, error_variance: float, floor: float, settings: Settings
) -> np.ndarray:
    """Least power by duality, with each user's floor moved until it holds on draws of its own."""
    raised = np.full(H.shape[::2], floor)
    for _ in range(_ROUNDS):
        V = dufp.baselines.least_power(H, limit, error_variance=error_variance, min_rate=raised)
        rates = drawn_rates(H, V, error_variance, settings.draw_seed + 1)
        raised = np.maximum(raised + floor - np.quantile(rates, settings.gamma, -1), 0)
    return V
