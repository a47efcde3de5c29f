"""Own problems against optima that others find."""

import cvxpy
import keras
import numpy as np
import pytest
from goal_reference import drawn_rates, optimum, rates, readings, split_rates, towards, within
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, covariances

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The floors are out of reach")]

H = reference.channels(6, 4, 3)
PROBES = towards(4, -30, 20)


def least_power(h, floors, cap):
    """By the cone program, with a cap on the second probe; infinite if there is none."""
    V = cvxpy.Variable(h.shape, complex=True)
    heard, a = reference.adjoint(h) @ V, PROBES[1, :, 0]
    rows = [cvxpy.norm(a.conj() @ V) <= cap**0.5]
    for k, floor in enumerate(floors):
        own = cvxpy.real(heard[k, k]) * (1 + 1 / (2**floor - 1)) ** 0.5
        rows.append(cvxpy.norm(cvxpy.hstack([heard[k], np.ones(1)])) <= own)
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(V)), rows).solve("CLARABEL")


def solve_for_least_power(H, **changes):
    link = {"objective": "least_power", "probes": PROBES, "error_variance": 0.0} | changes
    return dufp.beamform(H, **link), link


@pytest.mark.parametrize(
    ("gains", "floors"), [(1, [1, 2, 0.5]), ([3, 1, 0.1], [5, 5, 5]), ([3, 1, 0.1], [0.05] * 3)]
)
def test_least_power_is_the_optimum_of_the_cone_program(gains, floors):
    V, link = solve_for_least_power(H * gains, power=1e6, min_rate=floors, probe_cap=[np.inf, 0.3])
    assert_allclose(reference.power(V), [least_power(h * gains, floors, 0.3) for h in H], 5e-3)
    assert (rates(H * gains, V) >= 0.999 * np.array(floors)).all()
    assert (readings(V, PROBES)[:, 1] <= 0.3 * 1.0001).all()
    assert not dufp.assess(H * gains, V, **link).shortfall.any()


def test_floors_out_of_reach_get_one_warning_and_the_greatest_common_share():
    floors = np.array([2.0, 3, 1])
    needed = np.array([least_power(h, floors, 0.3) for h in H])
    power = np.sort(needed)[2:4].mean()
    with pytest.warns(UserWarning, match="out of reach on 3 of 6 channels") as caught:
        V, link = solve_for_least_power(H, power=power, min_rate=floors, probe_cap=[np.inf, 0.3])
    assert [x.filename for x in caught] == [__file__]
    shortfall = dufp.assess(H, V, **link).shortfall
    assert np.array_equal(shortfall > 0, needed > power)
    assert_feasible(V, link)
    assert_allclose((rates(H, V) / floors).min(-1), 1 - shortfall, 2e-3)
    for h, missed in zip(H[shortfall > 0], shortfall[shortfall > 0], strict=True):
        assert least_power(h, 1.01 * (1 - missed) * floors, 0.3) > power


def test_channels_of_zeros_get_no_beams_and_no_nan():
    V, link = solve_for_least_power(0 * H, power=1e3, min_rate=1.0, probe_cap=np.inf)
    assert not V.any()
    assert_allclose(dufp.assess(0 * H, V, **link).shortfall, 1)


def test_a_floor_for_a_user_without_a_channel_is_a_shortfall_that_spares_the_others():
    V, link = solve_for_least_power(H * [1, 0, 1], power=1e3, min_rate=1.0, probe_cap=np.inf)
    assert_allclose(dufp.assess(H * [1, 0, 1], V, **link).shortfall, 1)
    assert_allclose(rates(H, V)[:, [0, 2]], 1, 2e-3)


@pytest.mark.parametrize(
    ("shape", "link"),
    [
        ((4, 3), {"error_variance": 0.01}),
        ((6, 4), {"user_antennas": 2, "error_covariance": 0.01 * covariances(2, 6, 6)}),
        ((4, 4, 2), {"bands_per_precoder": 1, "error_variance": 0.02, "antenna_power": 30.0}),
    ],
    ids=["paper", "two antennas", "carrier"],
)
def test_a_floor_that_binds_is_missed_about_as_often_as_gamma_says(shape, link):
    X, link = reference.channels(8, *shape), {"power": 100.0, "min_rate": 1.5} | link
    V = dufp.beamform(X, objective="least_power", **link)
    met = dufp.assess(X, V, **link).shortfall == 0
    missed = [(drawn_rates(h, v, link) < 1.5).mean(0) for h, v in zip(X[met], V[met], strict=True)]
    assert met.sum() >= 7
    assert 0.03 < np.mean(missed) < 0.06
    assert np.max(missed) < 0.075


def test_energy_efficiency_leaves_power_unused():
    link = {"power": 100.0, "error_variance": 0.0, "weights": [1, 2, 1], "circuit_power": 2.0}
    V = dufp.beamform(H, objective="energy_efficiency", **link)

    def efficiency(h, V):
        return rates(h, V) @ link["weights"] / (reference.power(V) + 2)

    best = [optimum(lambda V, _, h=h: efficiency(h, V), h.shape, within(100)) for h in H]
    assert (efficiency(H, V) > 0.998 * np.array(best)).all()
    found = dufp.assess(H, V, objective="energy_efficiency", **link)
    assert_allclose([found.objective, found.power], [efficiency(H, V), reference.power(V)], 1e-4)


def test_an_own_objective_with_floors_and_caps_in_physical_units():
    def mine(x, ops=keras.ops):
        fair = ops.sum(ops.log(x.rates + 0.1), axis=-1)
        return fair + 0.5 * ops.log(x.readings[..., 0] / 1e-9) - 0.05 * x.power

    probes = 1e-9 * towards(4, -30, 20, 50)
    link = {"power": 20.0, "noise": 1e-12, "error_variance": 0.0, "min_rate": [0, 0, 2.0]}
    link |= {"probes": probes, "probe_floor": [0, 15e-9, 0], "probe_cap": [np.inf, np.inf, 2e-9]}
    V = dufp.beamform(1e-6 * H, objective=mine, **link)
    found = dufp.assess(1e-6 * H, V, objective=mine, **link)
    assert_allclose(found.readings, readings(V, probes), 1e-3)
    assert (found.readings[:, 2] <= 2.0002e-9).all()
    assert not found.shortfall.any()

    def best(h):
        def value(V, _):
            x = dufp.arguments.objectives.Outcome(
                rates(h, V), reference.power(V), readings(V, probes)
            )
            return mine(x, np)

        def slack(V, _):
            read = readings(V, probes) / 1e-9
            return [rates(h, V)[2] - 2, read[1] - 15, 2 - read[2]]

        return optimum(value, h.shape, within(20), slack)

    assert_allclose(found.objective[:3], [best(h) for h in H[:3]], atol=0.01)


def test_what_one_user_has_no_demand_for_goes_to_the_others():
    demand = np.array([1.0, np.inf, 2])
    V = dufp.beamform(H, 30.0, error_variance=0.0, demand=demand)

    def best(h):
        def slack(V, useful):
            return np.r_[rates(h, V) - useful, demand[[0, 2]] - useful[[0, 2]]]

        return optimum(lambda _, useful: useful.sum(), h.shape, within(30), slack, extras=3)

    useful = np.minimum(rates(H, V), demand).sum(-1)
    # On one of these channels the best is to switch a user off, which is another local optimum.
    ratios = np.sort(useful / [best(h) for h in H])
    assert ratios[0] > 0.97
    assert ratios[1] > 0.995
    assert_allclose(dufp.wsr(H, V, demand=demand), useful, 1e-5)


@pytest.mark.parametrize("objective", ["sum", "max_min"])
def test_a_common_stream_for_two_users_from_parallel_to_orthogonal(objective):
    turns = np.array([0.05, 0.2, 0.4, 0.7, 1.1, 1.57])[:, None] * np.arange(4)
    X, weights = np.stack([np.ones((6, 4)), np.exp(1j * turns)], -1), np.array([1, 1.3])
    link = {"power": 100.0, "error_variance": 0.0, "weights": weights, "objective": objective}
    V = dufp.beamform(X, common_stream=True, **link)
    assert V.shape == (6, 4, 3)

    def best(h):
        def slack(V, extras):
            private, common = split_rates(h, V)
            shares, level = extras[:2], extras[2]
            return np.r_[shares, common - shares.sum(), private + shares - level * weights]

        def value(V, extras):
            return (
                (split_rates(h, V)[0] + extras[:2]) @ weights if objective == "sum" else extras[2]
            )

        return optimum(value, (4, 3), within(100), slack, extras=3)

    found = dufp.assess(X, V, common_stream=True, **link)
    private, common = split_rates(X, V)
    assert (found.rates >= private - 1e-4).all()
    assert_allclose(found.rates.sum(-1), private.sum(-1) + common.min(-1), 1e-4)
    assert (found.objective > 0.99 * np.array([best(h) for h in X])).all()
