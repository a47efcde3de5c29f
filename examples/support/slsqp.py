"""SciPy's SLSQP with exact gradients, channel by channel. The noise is 1, and errors add to it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

# From the sum rate, the power and the readings, as one vector, to a value and its slopes.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def sum_rate(z: np.ndarray) -> tuple[float, np.ndarray]:
    return z[0], np.eye(len(z))[0]


def efficiency(circuit_power: float) -> Objective:
    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        spent = z[1] + circuit_power
        return z[0] / spent, np.r_[1 / spent, -z[0] / spent**2, 0 * z[2:]]

    return objective


def measure(
    H: np.ndarray, V: np.ndarray, error_variance: float, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sum rate, the power and the readings, and their gradients in the parts of V."""
    heard, power = H.conj().T @ V, np.vdot(V, V).real
    own, total = heard.diagonal(), (abs(heard) ** 2).sum(1) + 1 + error_variance * power
    rest = total - abs(own) ** 2
    harm = 1 / total - 1 / rest
    of_rate = H @ (harm[:, None] * heard) + H * (own / rest) + error_variance * harm.sum() * V
    gradients = np.concatenate([[of_rate / np.log(2), V], probes @ V]).reshape(-1, V.size)
    values = np.r_[np.log2(total / rest).sum(), (gradients[1:] @ V.conj().ravel()).real]
    return values, 2 * gradients.view(float)


def solve(
    H: np.ndarray,
    start: np.ndarray,
    objective: Objective,
    power: float,
    error_variance: float,
    probes: np.ndarray | None = None,
    probe_floor: float | None = None,
    probe_cap: float | None = None,
) -> np.ndarray:
    """Beamformers for `H`, `[n, L, K]`. The probes broadcast to `[n, P, L, L]`."""
    count, antennas, users = H.shape
    probes = np.zeros((0, antennas, antennas)) if probes is None else probes
    probes = np.broadcast_to(probes, (count, *probes.shape[-3:]))
    # Each constraint is `sign * (value / bound - 1) >= 0`.
    bounds = [(1, power, -1)]
    for bound, sign in ((probe_floor, 1), (probe_cap, -1)):
        bounds += [(2 + p, bound, sign) for p in range(probes.shape[1]) if bound]
    rows, limits, signs = map(np.array, zip(*bounds, strict=True))

    def one(h: np.ndarray, first: np.ndarray, forms: np.ndarray) -> np.ndarray:
        last: dict[bytes, Any] = {}

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """SciPy asks for the objective, the constraints and their slopes in turn."""
            if (key := x.tobytes()) not in last:
                last.clear()
                last[key] = measure(h, x.view(complex).reshape(h.shape), error_variance, forms)
            return last[key]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = objective(at(x)[0])
            return -value, -slopes @ at(x)[1]

        constraints = {
            "type": "ineq",
            "fun": lambda x: signs * (at(x)[0][rows] / limits - 1),
            "jac": lambda x: (signs / limits)[:, None] * at(x)[1][rows],
        }
        x = first.astype(complex).ravel().view(float)
        options = {"method": "SLSQP", "jac": True, "options": {"maxiter": 500}}
        return scipy.optimize.minimize(loss, x, constraints=constraints, **options).x.view(complex)

    solutions = list(map(one, H.astype(complex), start, probes))
    return np.reshape(solutions, (count, antennas, users))
