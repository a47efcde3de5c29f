"""Seeded properties: whatever a problem states, a simple answer or less effort never wins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, covariances

pytestmark = pytest.mark.slow

H = reference.channels(48, 4, 4) * 10 ** np.random.default_rng(0).uniform(-0.4, 0.4, (48, 1, 4))
# 6 groups of 2 bands, for 6 users whose gains span 30 dB. The first carriers are flat.
CARRIERS = reference.channels(8, 6, 4, 6).repeat(2, 1) * np.logspace(-1, 0.5, 6)
CARRIERS[:3] = CARRIERS[:3, :1]
LEVELS = [(0.01, 0.02), (10.0, 0.05), (100.0, 0.15), (1e3, 0.15), (1e4, 1e-4)]


def alone(X, power):
    """All power to the strongest user of each band, along its channel."""
    gains = np.linalg.norm(X, axis=-2, keepdims=True)
    return X / gains * (gains == gains.max(-1, keepdims=True)) * power**0.5


@pytest.mark.parametrize(
    "slack",
    [
        {"max_rate": 100.0, "total_streams": 4},
        {"antenna_power": 1e5},
        {"min_rate": 0.0, "demand": np.inf, "probes": np.eye(4)[None], "probe_cap": 1e9},
    ],
    ids=lambda x: next(iter(x)),
)
def test_a_limit_that_cannot_bind_changes_the_rate_by_about_a_per_cent_at_most(slack):
    for power, error in LEVELS:
        plain, told, single = (
            dufp.robust_wsr(H, V, error).mean()
            for V in (
                *(dufp.beamform(H, power, 1.0, error, **x) for x in ({}, slack)),
                alone(H, power),
            )
        )
        assert 0.99 < told / plain < 1.02, power
        assert min(told, plain) > 0.998 * single, power


def test_a_common_stream_never_loses_and_gains_where_errors_set_the_limit():
    for power, error in [*LEVELS, (1e3, 0.05)]:
        without, with_it = (
            dufp.robust_wsr(H, dufp.beamform(H, power, 1.0, error, **x), error, **x).mean()
            for x in ({}, {"common_stream": True})
        )
        assert with_it > 0.997 * without, power
    assert with_it > 1.1 * without


def test_being_told_of_each_users_max_rate_beats_rzf_and_not_being_told():
    X = H * [3, 3, 0.5, 0.5]
    for cap, power, error in (2.0, 100.0, 0.01), ([2, 7.4, 4, 4], 100.0, 1e-3), (7.4, 1e4, 0.0):
        link = {"power": power, "error_variance": error}
        told = dufp.beamform(X, max_rate=cap, total_streams=4, **link)
        told, *others = (
            dufp.robust_wsr(X, V, max_rate=cap, **link).mean()
            for V in (told, dufp.beamform(X, **link), dufp.baselines.rzf(X, **link))
        )
        assert told > max(others), cap


def test_with_little_but_a_covariance_it_has_the_rate_of_eigenbeams():
    C = dufp.channels.directional_covariances(
        4, 8, 3, angular_spread=5.0, isotropic_share=0.01, seed=0
    )
    beams = np.linalg.eigh(C)[1][..., -1].swapaxes(1, 2) * (10 / 3) ** 0.5
    for size in (0.1, 0.3, 1.0):
        X = size * reference.channels(4, 8, 3)
        V = dufp.beamform(X, error_covariance=C)
        ours, plain = (dufp.robust_wsr(X, x, error_covariance=C).mean() for x in (V, beams))
        assert ours > 0.99 * plain, size


def test_the_fast_effort_serves_one_of_two_close_users_where_that_pays():
    weights = np.stack([np.ones(48), np.logspace(-1, 1, 48)], -1)
    X = np.stack([np.ones(4), np.exp(1j * np.pi / 9 * np.arange(4))], -1) + 0 * H[..., :2]
    fast, default = (
        reference.wsr(X, dufp.beamform(X, 100.0, 1.0, 0.0, weights, effort=x), 1.0, weights)
        for x in ("fast", "default")
    )
    assert (fast > 0.97 * default).all()


@pytest.mark.parametrize("cap", [None, np.inf])
def test_on_a_carrier_more_power_or_effort_or_a_twin_never_loses(cap):
    link, last = {"error_variance": 0.0, "bands_per_precoder": 2, "max_rate": cap}, 0

    def carried(X, V):
        each = [reference.wsr(X, V, 1.0, one) for one in np.eye(6)]
        return np.minimum(each, cap or 7.4).sum(0).mean(-1)

    def rate(X, power, effort="default"):
        return carried(X, dufp.beamform(X, power, effort=effort, **link))

    for power in (1e-4, 1.0, 1e2, 1e4, 1e5):
        found = rate(CARRIERS, power)
        single = carried(CARRIERS, alone(CARRIERS, power))
        assert (
            found > 0.99 * np.max([single, rate(CARRIERS, power, "fast"), last + 0 * found], 0)
        ).all()
        last = found
    twins = CARRIERS[..., [0, 1, 2, 3, 5, 5]]
    assert (rate(twins, 100.0) > 0.99 * rate(twins * [1, 1, 1, 1, 1, 0], 100.0)).all()


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_a_fair_objective_serves_everyone_for_whom_a_carrier_has_room(objective):
    link = {"error_variance": 1e-4, "bands_per_precoder": 2, "total_streams": 2}
    X = CARRIERS * [0.1, 1, 1, 1, 1, 1]
    V = dufp.beamform(X, objective=objective, **link)
    assert_feasible(V, link)
    assert V.any((1, 2)).all()


def test_floors_that_a_fair_schedule_meets_are_met_at_a_greater_sum_rate():
    link = {"power": 100.0, "error_variance": 1e-4, "bands_per_precoder": 2, "total_streams": 2}
    fair = dufp.beamform(CARRIERS, objective="proportional_fair", **link)
    floors = 0.9 * dufp.outage_rates(CARRIERS, fair, **link)[:, None]
    V = dufp.beamform(CARRIERS, min_rate=floors, **link)
    ours, theirs = (dufp.assess(CARRIERS, x, min_rate=floors, **link) for x in (V, fair))
    assert (ours.rates >= 0.99 * floors[:, 0]).mean() > 0.95
    assert ours.objective.mean() > theirs.objective.mean()


@pytest.mark.parametrize(
    "link",
    [
        {
            "objective": "max_min",
            "antenna_power": 3.0,
            "error_covariance": 0.02 * covariances(4, 4),
        },
        {
            "objective": "energy_efficiency",
            "circuit_power": 1.0,
            "effort": "fast",
            "error_variance": 0.02,
        },
    ],
    ids=lambda x: x["objective"],
)
def test_it_beats_rzf_on_its_own_objective_and_follows_a_permutation_of_the_users(link):
    cell = {name: x for name, x in link.items() if name.startswith(("antenna", "error"))}
    scored = {name: x for name, x in link.items() if name != "effort"}
    V = dufp.beamform(H, **link)
    ours, rzf = (dufp.assess(H, x, **scored).objective for x in (V, dufp.baselines.rzf(H, **cell)))
    assert (ours > 0.98 * rzf).all()
    assert ours.mean() > 1.1 * rzf.mean()
    turned = {"error_covariance": link["error_covariance"][::-1]} if "antenna_power" in link else {}
    assert_allclose(abs(dufp.beamform(H[..., ::-1], **link | turned)[..., ::-1]), abs(V), atol=5e-3)
