"""The general problem in float64 NumPy: one channel at a time, with a matrix for each user."""

from dataclasses import dataclass

import numpy as np

from reference import adjoint, channels


@dataclass
class Cell:
    H: np.ndarray
    noise: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray

    def by_user(self, x):
        return np.split(np.asarray(x, complex), len(self.noise), -1)

    def heard(self, V, k, aware, H=None):
        """User k's own gains, and the covariance of all else."""
        H_k, beams = self.by_user(self.H if H is None else H)[k], self.by_user(V)
        stray = np.trace(self.covariance[k] @ V @ adjoint(V)).real if aware else 0
        gains = [adjoint(H_k) @ beam for beam in beams]
        own = gains.pop(k)
        return own, sum(x @ adjoint(x) for x in gains) + (self.noise[k] + stray) * np.eye(
            own.shape[-1]
        )

    def rates(self, V, aware=False, H=None):
        pairs = [self.heard(V, k, aware, H) for k in range(len(self.noise))]
        logs = [
            np.linalg.slogdet(Q + x @ adjoint(x))[1] - np.linalg.slogdet(Q)[1] for x, Q in pairs
        ]
        return np.stack(logs, -1) / np.log(2)

    def drawn_rates(self, V, count, seed=0):
        values, vectors = np.linalg.eigh(self.covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        white = self.by_user(channels(count, *self.H.shape, seed=seed))
        errors = np.concatenate([root @ z for root, z in zip(roots, white, strict=True)], -1)
        return self.rates(V, H=self.H + errors)

    def wmmse_step(self, V, power):
        """One error-aware iteration under a total limit, scaled to full power."""
        A, B, load = 0, [], 0
        for k, H_k in enumerate(self.by_user(self.H)):
            own, Q = self.heard(V, k, aware=True)
            U = np.linalg.solve(Q + own @ adjoint(own), own)
            W = self.weights[k] * np.linalg.inv(np.eye(len(Q)) - adjoint(U) @ own)
            M = U @ W @ adjoint(U)
            A = A + H_k @ M @ adjoint(H_k) + np.trace(M).real * self.covariance[k]
            B.append(H_k @ U @ W)
            load += np.trace(M).real * self.noise[k] / power
        V = np.linalg.solve(A + load * np.eye(len(A)), np.hstack(B))
        return V * np.sqrt(power) / np.linalg.norm(V)


def covariances(users, antennas, rank=2, seed=1):
    factors = channels(users, antennas, rank, seed=seed)
    return factors @ adjoint(factors) / rank


def mean_rates(H, V, keywords):
    """Each user's rate on the estimate, `[K]`; on a carrier, its mean over the bands."""
    bands = zip(*(np.reshape(x, (-1, *H.shape[-2:])) for x in (H, V)), strict=True)
    return np.mean([cell_of(h, keywords).rates(v) for h, v in bands], 0)


def cell_of(H, keywords):
    users = H.shape[-1] // keywords.get("user_antennas", 1)
    noise, weights, variance = (
        np.broadcast_to(keywords.get(name, default), users)
        for name, default in (("noise", 1.0), ("weights", 1.0), ("error_variance", 0.0))
    )
    isotropic = variance[:, None, None] * np.eye(len(H))
    return Cell(H, noise, weights, keywords.get("error_covariance", isotropic))


def assert_feasible(V, keywords):
    V, size = np.asarray(V, complex), keywords.get("user_antennas", 1)
    assert np.isfinite(V).all()
    powers = abs(V.reshape(*V.shape[:-1], -1, size)) ** 2
    of_antennas = powers.sum((-2, -1))
    assert (of_antennas.sum(-1) <= keywords.get("power", np.inf) * (1 + 1e-4)).all()
    assert (of_antennas <= np.multiply(keywords.get("antenna_power", np.inf), 1 + 1e-4)).all()
    if "site_power" in keywords:
        of_sites = of_antennas.reshape(*V.shape[:-2], len(keywords["site_power"]), -1).sum(-1)
        assert (of_sites <= np.multiply(keywords["site_power"], 1 + 1e-4)).all()
    if "serving" in keywords:
        forbidden = np.repeat(~keywords["serving"], V.shape[-2] // len(keywords["serving"]), 0)
        assert not powers[..., forbidden, :].any()
    assert not (
        powers * (np.arange(size) >= np.reshape(keywords.get("streams", size), (-1, 1)))
    ).any()
    assert (V.any(-2).sum(-1) <= keywords.get("total_streams", np.inf)).all()
    if group := keywords.get("bands_per_precoder"):
        assert np.array_equal(V, V.take(np.arange(V.shape[-3]) // group * group, -3))
