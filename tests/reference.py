"""The mathematics in float64 NumPy, one channel at a time, with no tricks."""

import numpy as np
import scipy.optimize


def channels(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.5**0.5


def adjoint(x):
    return np.conj(np.swapaxes(x, -1, -2))


def power(V):
    return np.linalg.norm(np.asarray(V, complex), axis=(-2, -1)) ** 2


def reception(H, V):
    gains = adjoint(np.asarray(H, complex)) @ np.asarray(V, complex)
    own = np.einsum("...kk->...k", gains)
    others = ~np.eye(gains.shape[-1], dtype=bool)
    return own, abs(own) ** 2, np.sum(abs(gains) ** 2, -1, where=others)


def wsr(H, V, noise=1.0, weights=1.0):
    _, signal, interference = reception(H, V)
    return np.sum(weights * np.log2(1 + signal / (interference + noise)), -1)


def quadratic(H, V, noise=1.0, weights=1.0, error_variance=0.0):
    """g, u, A and B for one channel."""
    own, signal, interference = reception(H, V)
    rest = interference + noise + error_variance * power(V)
    g = signal / rest
    u = np.sqrt(weights * (1 + g)) * own / (signal + rest)
    A = sum(abs(u_k) ** 2 * np.outer(h, h.conj()) for u_k, h in zip(u, H.T, strict=True))
    A = A + np.sum(abs(u) ** 2 * error_variance) * np.eye(len(H))
    return g, u, A, H * np.sqrt(weights * (1 + g)) * u


def exact_step(A, B, limit):
    free = np.linalg.pinv(A, 1e-12, hermitian=True) @ B
    if power(free) <= limit:
        return free

    def step(log_multiplier):
        return np.linalg.solve(A + np.exp(log_multiplier) * np.eye(len(A)), B)

    scale = np.log(np.trace(A).real)
    return step(scipy.optimize.brentq(lambda x: power(step(x)) - limit, scale - 27, scale + 27))


def wmmse(H, limit, iterations, start=None, **link):
    V = H * np.sqrt(limit / power(H)) if start is None else start
    for _ in range(iterations):
        V = exact_step(*quadratic(H, V, **link)[2:], limit)
    return V


def rzf(H, limit, load):
    beams = H @ np.linalg.inv(adjoint(H) @ H + np.eye(H.shape[1]) * load)
    return beams / np.linalg.norm(beams, axis=0) * np.sqrt(limit / H.shape[1])


def uidufp(H, step_sizes, limit=10.0, **link):
    """The beamformer after each layer."""
    V, layers = H * np.sqrt(limit / power(H)), []
    for sizes in step_sizes:
        A, B = quadratic(H, V, **link)[2:]
        for size in sizes:
            V = V + size * 2 * (B - A @ V)
            V = V * min(1, np.sqrt(limit / power(V)))
        layers.append(V)
    return np.array(layers)


def slope(function, x, direction, step=1e-6):
    """The central difference of a real function along a direction."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
