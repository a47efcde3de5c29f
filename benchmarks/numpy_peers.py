"""Batched NumPy RZF, WMMSE and scoring, with the same savings as the library's own."""

import numpy as np

_BISECTIONS = 50


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-2, -1)


def _abs2(x: np.ndarray) -> np.ndarray:
    return x.real**2 + x.imag**2


def rzf(H: np.ndarray, power: float, error_variance: float) -> np.ndarray:
    """Error-aware, with equal powers, at noise 1 and in the type of H."""
    users = H.shape[2]
    gram = _adjoint(H) @ H
    gram[:, range(users), range(users)] += users * (1 / power + error_variance)
    V = H @ np.linalg.inv(gram)
    parts = V.view(V.real.dtype)
    squares = np.einsum("nlk,nlk->nk", parts, parts)
    parts *= np.repeat(np.sqrt(power / users / (squares[:, ::2] + squares[:, 1::2])), 2, 1)[:, None]
    return V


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


def joint_wmmse(H: np.ndarray, link: dict, iterations: int = 50) -> np.ndarray:
    """Error-aware WMMSE on carriers `[n, F, L, K]` of whole groups, in float64, for one limit.

    It starts from least leakage or, with `total_streams`, from the greedy schedule, both given
    as `link["start"]`. After four fifths of the iterations it drops the faint beams.
    """
    count, _, antennas, users = H.shape
    size, cap = link["bands_per_precoder"], link.get("max_rate", np.inf)
    is_fair, snr = link.get("objective") == "proportional_fair", link["power"] / link["noise"]
    h = H.reshape(count, -1, size, antennas, users).astype(complex) * snr**0.5
    noise = 1 + snr * link["error_variance"][:, None]
    V, weights = link["start"][:, ::size] / link["power"] ** 0.5, np.ones((count, 1, 1, users))
    for index in range(iterations):
        heard = h.conj().swapaxes(-2, -1) @ V[:, :, None]
        own, total = np.einsum("...kk->...k", heard), (abs(heard) ** 2).sum(-1) + noise
        mse = 1 - abs(own) ** 2 / total
        rates = np.minimum(-np.log2(mse), cap).mean(2, keepdims=True)
        if is_fair:
            weights = weights**0.5 / (rates.mean(1, keepdims=True) + 0.01) ** 0.5
        w = weights / mse / (1 + np.exp(2 * (-np.log2(mse) - cap - 0.5)))
        if index == iterations * 4 // 5:
            is_faint = rates < 0.3 * rates.max(1, keepdims=True)
            w = w * (~is_faint | (rates == rates.max(-1, keepdims=True)))
        loads = w * abs(own / total) ** 2
        A = (h * loads[..., None, :] @ h.conj().swapaxes(-2, -1)).sum(2)
        A += ((loads * noise).sum((2, 3)) + 1e-30)[..., None, None] * np.eye(antennas)
        V = np.linalg.solve(A, (h * (w * own / total)[..., None, :]).sum(2))
        V /= np.linalg.norm(V, axis=(2, 3), keepdims=True) + 1e-300
    return np.repeat(V, size, 1) * link["power"] ** 0.5
