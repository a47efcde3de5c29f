"""Least power in CVXPY with Clarabel, at a noise of 1. Each program is built once for all channels.

The solvers map `H`, `[n, L, K]`, to beamformers, which are 0 where the program is infeasible.
"""

import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np

Solver = Callable[[np.ndarray], np.ndarray]


def cone_program(antennas: int, users: int, min_rate: float) -> Solver:
    """The optimum for exact channels (Wiesel, Eldar and Shamai 2006)."""
    # Real parts over imaginary parts, since CVXPY is slower with complex parameters.
    channel, V = cp.Parameter((2 * users, 2 * antennas)), cp.Variable((2 * antennas, users))
    heard = channel @ V
    received = cp.hstack([heard[:users], heard[users:], np.ones((users, 1))])
    cones = cp.SOC(cp.diag(heard[:users]) / (1 - 2.0**-min_rate) ** 0.5, received, axis=1)
    program = cp.Problem(cp.Minimize(cp.norm(V, "fro")), [cones])

    def one(h: np.ndarray) -> np.ndarray:
        channel.value = np.block([[h.real.T, h.imag.T], [-h.imag.T, h.real.T]])
        return V.value[:antennas] + 1j * V.value[antennas:] if _solved(program) else 0 * h

    return lambda H: np.array([one(h) for h in H.astype(complex)])


def bernstein(
    antennas: int, users: int, min_rate: float, error_variance: float, gamma: float
) -> Solver:
    """The semidefinite relaxation with a Bernstein-type bound on each user's outage.

    It is from Wang, So, Chang, Ma and Chi, IEEE Trans. Signal Process. 2014. The beams are the
    leading eigenvectors, which lose nothing where the solution has rank one.
    """
    W = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    columns = [[cp.Parameter(antennas) for _ in "ri"] for _ in W]
    outers = [[cp.Parameter((antennas, antennas)) for _ in "ri"] for _ in W]
    constraints, depth = [], -np.log(gamma)
    for own, (real, imag), outer in zip(W, columns, outers, strict=True):
        # The floor holds where `(h + e)^H surplus (h + e) >= 1`.
        surplus = own / (1 - 2.0**-min_rate) - sum(W)
        A, B = cp.real(surplus), cp.imag(surplus)
        mean = cp.sum(cp.multiply(A, outer[0]) + cp.multiply(B, outer[1]))
        mean += error_variance * cp.trace(A)
        quadratic = error_variance * cp.vec(A + B, "F")
        linear = (2 * error_variance) ** 0.5 * cp.hstack([A @ real - B @ imag, A @ imag + B @ real])
        spread, tail = cp.norm(cp.hstack([quadratic, linear])), cp.Variable(nonneg=True)
        constraints += [
            mean - (2 * depth) ** 0.5 * spread - depth * tail >= 1,
            tail * np.eye(antennas) + error_variance * surplus >> 0,
            own >> 0,
        ]
    program = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(W)))), constraints)

    def one(h: np.ndarray) -> np.ndarray:
        for x, column, outer in zip(h.T, columns, outers, strict=True):
            for (real, imag), value in ((column, x), (outer, np.outer(x, x.conj()))):
                real.value, imag.value = value.real, value.imag
        if not _solved(program):
            return 0 * h
        values, vectors = np.linalg.eigh([x.value for x in W])
        return vectors[..., -1].T * values[:, -1] ** 0.5

    return lambda H: np.array([one(h) for h in H.astype(complex)])


def _solved(program: cp.Problem) -> bool:
    # An inaccurate solution counts, since the scores show what it is worth.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(cp.CLARABEL)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
