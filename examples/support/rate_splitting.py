"""Error-aware WMMSE with a common stream (after Joudeh and Clerckx 2016), in NumPy.

It is for the sum rate under one power limit, at a noise of 1.
"""

import numpy as np

_MOMENTUM, _PRICE_STEP, _LEAST_PRICE = 0.8, 0.5, 1e-4


def wmmse(
    H: np.ndarray, private: np.ndarray, share: float, error_variance: float, iterations: int = 100
) -> np.ndarray:
    """V, `[n, L, K + 1]`, from `private` beams that give `share` of their power to the last."""
    H, power = H.astype(complex), np.linalg.norm(private, axis=(1, 2), keepdims=True) ** 2
    common = np.linalg.svd(H / np.linalg.norm(H, axis=1, keepdims=True))[0][..., :1]
    V = last = np.concatenate([private * (1 - share) ** 0.5, common * (share * power) ** 0.5], 2)
    prices = np.full(H.shape[::2], 1 / H.shape[2])

    def at_full_power(V: np.ndarray) -> np.ndarray:
        return V * power**0.5 / np.linalg.norm(V, axis=(1, 2), keepdims=True)

    for index in range(iterations):
        ahead = at_full_power(V + min(index / (index + 3), _MOMENTUM) * (V - last))
        following, prices = _update(H, ahead, prices, error_variance, power)
        V, last = at_full_power(following), V
    return V


def _update(
    H: np.ndarray, V: np.ndarray, prices: np.ndarray, error_variance: float, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    adjoint = H.conj().swapaxes(1, 2)
    heard, stray = adjoint @ V, error_variance * (abs(V) ** 2).sum(1, keepdims=True)
    own, common = np.einsum("nkk->nk", heard[..., :-1]), heard[..., -1]
    received = abs(heard) ** 2 + stray
    private_total = 1 + received[..., :-1].sum(2)
    common_total = private_total + received[..., -1]
    private_rest, common_rest = private_total - abs(own) ** 2, common_total - abs(common) ** 2

    # The common rate is the least of the users', so its price moves to those who have least.
    rates = np.log(common_total / common_rest)
    lead = (rates - np.vecdot(prices, rates)[:, None]) / (rates.mean(1)[:, None] + 1e-9) ** 0.5
    prices = prices * np.exp(-_PRICE_STEP * lead.clip(-2, 2))
    prices = prices / prices.sum(1, keepdims=True) + _LEAST_PRICE

    private_loads = 1 / private_rest - 1 / private_total
    common_loads = prices * (1 / common_rest - 1 / common_total)
    multiplier = (private_loads + common_loads).sum(1)[:, None, None] / power

    def beams(loads: np.ndarray, targets: np.ndarray) -> np.ndarray:
        ridge = multiplier + error_variance * loads.sum(1)[:, None, None]
        return np.linalg.solve(H * loads[:, None] @ adjoint + ridge * np.eye(H.shape[1]), targets)

    columns = [
        beams(private_loads + common_loads, H * (own / private_rest)[:, None]),
        beams(common_loads, H @ (prices * common / common_rest)[..., None]),
    ]
    return np.concatenate(columns, 2), prices
