"""Own problems in float64 NumPy, and SciPy's general optimiser on them."""

import numpy as np
import scipy.optimize

import reference
from cell_reference import cell_of


def towards(antennas, *degrees):
    a = np.exp(1j * np.pi * np.sin(np.radians(degrees))[:, None] * np.arange(antennas))
    return a[..., None] * a[:, None].conj()


def readings(V, probes):
    V = np.asarray(V, complex)
    return np.einsum("...lk,...plm,...mk->...p", V.conj(), probes, V).real


def rates(H, V, noise=1.0):
    _, signal, interference = reference.reception(H, V)
    return np.log2(1 + signal / (interference + noise))


def split_rates(H, V):
    """The private rates, and the rate of V's last column, which all users decode first."""
    gains = abs(reference.adjoint(H) @ np.asarray(V, complex)) ** 2
    return rates(H, V[..., :-1]), np.log2(1 + gains[..., -1] / (gains[..., :-1].sum(-1) + 1))


def drawn_rates(H, V, link, count=4000):
    """`[count, K]`. The bands of a carrier share each draw."""
    bands = zip(*(np.reshape(x, (-1, *H.shape[-2:])) for x in (H, V)), strict=True)
    return np.mean([cell_of(h, link).drawn_rates(v.astype(complex), count) for h, v in bands], 0)


def optimum(value, shape, *slacks, starts=3, extras=0):
    """The best `value(V, extras)` that SLSQP finds where no `slack(V, extras)` is negative."""

    def of_vector(function):
        return lambda x: function(x[extras:].copy().view(complex).reshape(shape), x[:extras])

    found = []
    for seed in range(starts):
        first = np.r_[np.zeros(extras), reference.channels(*shape, seed=seed).ravel().view(float)]
        result = scipy.optimize.minimize(
            lambda x: -of_vector(value)(x),
            first,
            method="SLSQP",
            constraints=[{"type": "ineq", "fun": of_vector(x)} for x in slacks],
            options={"maxiter": 300},
        )
        if all(np.min(of_vector(x)(result.x)) > -1e-5 for x in slacks):
            found.append(-result.fun)
    return max(found)


def within(power):
    return lambda V, _: power - reference.power(V)
