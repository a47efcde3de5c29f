"""The baselines for energy efficiency and least power, against scans and a cone program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from keras_dufp import baselines

RAMP = np.array([0.5, 1.0, 2.0])
LINK = {"noise": RAMP[::-1], "error_variance": 0.04 * RAMP, "weights": RAMP}


def sinr(H, V, noise=1.0, error_variance=0.0):
    _, signal, interference = reference.reception(H, V)
    return signal / (interference + noise + error_variance * reference.power(V)[..., None])


def efficiency(H, V, circuit_power, weights=1.0, **link):
    rate = np.sum(weights * np.log2(1 + sinr(H, V, **link)), -1)
    return rate / (reference.power(V) + circuit_power)


def cone_program(H, min_rate, noise, error_variance):
    """The least power, which is infinite if none is enough."""
    cp = pytest.importorskip("cvxpy")
    V, cones = cp.Variable(H.shape, complex=True), []
    for k in np.flatnonzero(min_rate):
        heard = H[:, k].conj() @ V
        rest = [error_variance[k] ** 0.5 * cp.vec(V, "F"), noise[k : k + 1] ** 0.5]
        total = cp.norm(cp.hstack([heard, *rest]))
        cones.append(total * (1 - 2.0 ** -min_rate[k]) ** 0.5 <= cp.real(heard[k]))
    return cp.Problem(cp.Minimize(cp.norm(V, "fro")), cones).solve(cp.CLARABEL) ** 2


@pytest.mark.parametrize("limit", [0.3, 1e4])
def test_efficient_rzf_matches_a_scan_of_the_power(limit):
    H, powers = reference.channels(4, 4, 3), np.geomspace(1e-2, limit, 1500)
    V = baselines.efficient_rzf(H, limit, circuit_power=2.0, **LINK)
    loads = 3 * (LINK["noise"] / powers[:, None] + LINK["error_variance"])
    for h, v in zip(H, V, strict=True):
        scan = np.array([reference.rzf(h, p, load) for p, load in zip(powers, loads, strict=True)])
        values = efficiency(h, scan, 2.0, **LINK)
        assert_allclose(efficiency(h, v, 2.0, **LINK), values.max(), rtol=1e-5)
        assert_allclose(v, scan[values.argmax()], rtol=0.01, atol=0.002)


def test_efficient_rzf_keeps_the_limits_of_antennas():
    H, limits = reference.channels(4, 4, 3), np.array([0.5, 1, 2, 4])
    V = baselines.efficient_rzf(H, antenna_power=limits, circuit_power=[0.1, 1, 10, 1e4])
    used = ((abs(V) ** 2).sum(-1) / limits).max(-1)
    assert used[0] < 0.5
    assert_allclose([used.max(), used[-1]], 1)


@pytest.mark.parametrize("limit", [0.3, 100.0])
def test_dinkelbach_matches_a_scan_of_water_levels_on_orthogonal_channels(limit):
    gains, levels = np.array([9.0, 2.0, 0.1]), np.geomspace(0.1, 100, 200_000)
    H = np.broadcast_to(np.eye(4, 3) * gains**0.5 + 0j, (4, 4, 3))
    powers = np.maximum(RAMP * levels[:, None] - 1 / gains, 0)
    powers = powers[powers.sum(1) <= limit]
    best = np.max(np.log2(1 + gains * powers) @ RAMP / (powers.sum(1) + 2))
    V = baselines.dinkelbach(H, limit, weights=RAMP, circuit_power=2.0)
    assert_allclose(efficiency(H, V, 2.0, RAMP), best, rtol=1e-4)
    assert reference.power(V).max() <= limit * (1 + 1e-9)


def test_dinkelbach_climbs_from_rzf_to_a_stationary_point_in_any_units():
    H, direction = reference.channels(2, 4, 4, 3)
    link = LINK | {"power": 100.0, "circuit_power": 2.0}
    path = [baselines.dinkelbach(H, **link, iterations=count) for count in (0, 1, 5, 500)]
    assert_allclose(path[0], baselines.efficient_rzf(H, **link))
    assert (np.diff([efficiency(H, V, 2.0, **LINK) for V in path], axis=0) > 0).all()
    slope = reference.slope(lambda V: efficiency(H, V, 2.0, **LINK).sum(), path[-1], direction)
    assert abs(slope) < 1e-5
    link |= {"power": 1e5, "circuit_power": 2e3, "noise": 1e-9 * LINK["noise"]}
    link |= {"error_variance": 1e-12 * LINK["error_variance"], "objective": "energy_efficiency"}
    assert_allclose(baselines.dinkelbach(1e-6 * H, **link, iterations=5), path[2] * 1e3**0.5)


@pytest.mark.parametrize(
    ("antennas", "min_rate", "error"),
    [(4, [3, 2, 4], 0), (4, [2, 0, 1], 0.05), (4, [2, 2, 2], 0.1), (2, [1.2, 1.5, 1.4], 0)],
)
def test_least_power_matches_the_cone_program(antennas, min_rate, error):
    H, min_rate = reference.channels(8, antennas, 3), np.array(min_rate, float)
    link = {"noise": RAMP, "error_variance": error * RAMP[::-1]}
    best = np.array([cone_program(h, min_rate, **link) for h in H])
    # A limit just over a channel's need makes that channel the hardest to tell.
    limit = 1.001 * np.sort(best)[4]
    V, is_feasible = baselines.least_power(H, limit, min_rate=min_rate, **link), best <= limit
    assert_allclose(reference.power(V), np.minimum(best, limit), rtol=1e-5)
    shares = sinr(H, V, **link)[:, min_rate > 0] / (2 ** min_rate[min_rate > 0] - 1)
    assert_allclose(shares[is_feasible], 1, rtol=1e-6)
    assert (shares[~is_feasible] < 1).all()
    assert_allclose(shares.min(1), shares.max(1), rtol=1e-4)
    assert not V[..., min_rate == 0].any()


def test_degenerate_channels_give_finite_beams_within_the_limit():
    H = reference.channels(8, 4, 3)
    H[0], H[1, :, 0], H[2, :, 0] = 0, 0, H[2, :, 1]
    min_rate = np.array([2, 2, 2, 1e4, 1e-9, 0, 2, 2])[:, None]
    for V in (
        baselines.least_power(H, 10.0, min_rate=min_rate),
        baselines.dinkelbach(H[:4], 10.0, circuit_power=1.0),
    ):
        assert (reference.power(V) <= 10 + 1e-9).all()
        assert not V[0].any()
        assert (sinr(H[1], V[1])[1:] > 0).all()


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("dinkelbach", "antenna_power", 1.0),
        ("dinkelbach", "min_rate", 1.0),
        ("dinkelbach", "objective", "sum"),
        ("dinkelbach", "iterations", -1),
        ("efficient_rzf", "bands_per_precoder", 2),
        ("efficient_rzf", "common_stream", True),
        ("efficient_rzf", "circuit_power", None),
        ("least_power", "weights", [1, 2, 3]),
        ("least_power", "user_antennas", 3),
        ("least_power", "probes", np.eye(4)[None]),
        ("least_power", "min_rate", 0.0),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(method, name, value):
    needed = {"min_rate" if method == "least_power" else "circuit_power": 1.0}
    with pytest.raises(ValueError, match=f"`{name}`"):
        getattr(baselines, method)(reference.channels(2, 4, 3), **needed | {name: value})
