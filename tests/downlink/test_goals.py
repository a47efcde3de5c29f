"""Objectives, efforts and the peers that select users."""

import itertools

import keras
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, cell_of, covariances
from keras_dufp import baselines


def solve(H, effort="default", **options):
    return dufp.AdaptiveBeamformer.pretrained(effort, **options)(H).numpy()


def balanced_rate(H, power):
    """The max-min rate, from the fixed point of the dual uplink."""
    uplink = np.full(H.shape[1], power / H.shape[1])
    for _ in range(2000):
        heard = np.linalg.solve(np.eye(len(H)) + H * uplink @ reference.adjoint(H), H)
        share = uplink * np.sum(H.conj() * heard, 0).real
        sinr = share / (1 - share)
        uplink = uplink / sinr**0.5
        uplink *= power / uplink.sum()
    return np.log2(1 + sinr.min())


@pytest.mark.parametrize("size", [(4, 4), (3, 5)])
def test_max_min_is_the_optimum_of_duality_with_gains_25_db_apart(size):
    H = reference.channels(4, *size) * 10 ** -np.linspace(0, 1.25, size[1])
    V = solve(H, objective="max_min", power=1e3, error_variance=0.0)
    worst = [cell_of(h, {}).rates(v).min() for h, v in zip(H, V, strict=True)]
    assert_allclose(worst, [balanced_rate(h, 1e3) for h in H], rtol=2e-3)


def test_proportional_fairness_is_what_a_general_optimiser_finds():
    H, weights = reference.channels(3, 3) * [1, 0.3, 0.1], np.array([1, 2, 0.5])
    link = {"error_variance": 0.002, "weights": weights}

    def value(x):
        V = x.view(complex).reshape(3, 3)
        return np.log(cell_of(H, link).rates(V * 10 / np.linalg.norm(V), aware=True)) @ weights

    best = -scipy.optimize.minimize(lambda x: -value(x), H.ravel().view(float)).fun
    V = solve(H[None], objective="proportional_fair", power=100.0, **link)[0]
    assert_allclose(value(V.astype(complex).ravel().view(float)), best, atol=2e-3)


@pytest.mark.slow
def test_in_a_real_cell_each_objective_wins_on_its_own_measure():
    H = reference.channels(1, 6, 6) * np.repeat([1, 0.5, 0.15], 2)
    link = {
        "user_antennas": 2,
        "site_power": [10, 20],
        "error_covariance": 0.002 * covariances(3, 6),
    }
    results = [
        solve(H, "fast", objective=x, **link) for x in ("proportional_fair", "max_min", "sum")
    ]
    results.append(dufp.RZFStart(**link)(H)["beamformer"].numpy())
    rates = np.array([cell_of(H[0], link).drawn_rates(V[0], 1000) for V in results])
    assert np.quantile(np.log(rates + 1e-9).sum(-1), 0.05, 1).argmax() == 0
    assert np.quantile(rates.min(-1), 0.05, 1).argmax() == 1
    for V in results:
        assert_feasible(V, link)


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_the_loss_draws_the_objective(objective):
    H, weights = reference.channels(4, 3, 2).astype("complex64"), np.array([1.0, 2.0])
    loss = dufp.QuantileWSRLoss(objective=objective)
    start = dufp.MatchedFilter(error_variance=0.0, weights=weights)
    model = dufp.Unfolded([start, dufp.UncertaintyInjection(20)])
    model.compile(loss=loss, jit_compile=False)
    rates = np.array([cell_of(h, {}).rates(v) for h, v in zip(H, model(H).numpy(), strict=True)])
    expected = np.log(rates) @ weights if objective != "max_min" else (rates / weights).min(1)
    logs = model.evaluate(H, verbose=0, return_dict=True)
    assert_allclose(
        [-logs["loss"], logs["robust_wsr"]], [expected.mean(), np.mean(rates @ weights)], rtol=1e-4
    )

    stock = keras.Sequential([start, dufp.UncertaintyInjection(20, loss=loss), dufp.Readout()])
    stock(H)
    assert_allclose(-stock.losses[0], expected.mean(), rtol=1e-4)
    with pytest.raises(ValueError, match="cannot work on drawn sum rates"):
        loss(None, np.ones((4, 20)))


@pytest.mark.parametrize("link", [{"power": 100.0}, {"antenna_power": 25.0}], ids=str)
def test_of_identical_users_one_is_served(link):
    H = reference.channels(3, 4, 2)[..., [0, 0, 1, 1]]
    served = np.linalg.norm(solve(H, **link, error_variance=0.003), axis=1) > 1e-3
    assert (served.reshape(3, 2, 2).sum(-1) == 1).all()


@pytest.mark.slow
def test_selection_comes_near_the_best_of_all_subsets_on_exact_channels():
    H, link = reference.channels(12, 4, 5), {"power": 1e4, "error_variance": 0.0}

    def zero_forcing(h, subset):
        return reference.wsr(h[:, subset], reference.rzf(h[:, subset], 1e4, 0))

    subsets = [list(x) for size in (3, 4) for x in itertools.combinations(range(5), size)]
    best = np.mean([max(zero_forcing(h, subset) for subset in subsets) for h in H])
    results = solve(H, **link), solve(H, "best", **link), baselines.greedy_wmmse(H, **link)
    default, searched, greedy = (reference.wsr(H, V) for V in results)
    assert (searched >= default - 1e-3).all()
    assert searched.mean() > 0.998 * best
    assert greedy.mean() > 0.98 * best


@pytest.mark.slow
def test_in_a_real_cell_the_search_gains_on_the_default_and_comes_near_the_best_subset():
    H = reference.channels(24, 4, 5)
    link = {"antenna_power": 250.0, "error_covariance": 0.02 * covariances(5, 4)}
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=5)))[1:]

    def scores(V):
        draws = [cell_of(h, link).drawn_rates(v, 400) for h, v in zip(H, V, strict=True)]
        return np.quantile(np.sum(draws, -1), 0.05, 1)

    each = solve(np.stack([H] * len(subsets)), weights=subsets[:, None], **link)
    V = dufp.beamform(H, effort="best", **link)
    assert_feasible(V, link)
    searched, of_subsets = scores(V), np.array([scores(x) for x in each])
    assert searched.mean() > 1.01 * of_subsets[-1].mean()
    assert searched.mean() > 0.975 * of_subsets.max(0).mean()


def test_extrapolation_gets_in_15_iterations_where_plain_wmmse_needs_more():
    H = reference.channels(12, 6, 5) * [1, 1, 0.5, 0.5, 0.3]
    starts = [reference.rzf(h, 100, 5 * 0.02) for h in H]
    plain = [
        reference.wmmse(h, 100, 30, V, error_variance=0.01) for h, V in zip(H, starts, strict=True)
    ]
    ours = baselines.extrapolated_wmmse(H, 100.0, iterations=15, error_variance=0.01)
    assert (
        reference.wsr(H, ours, 2.0).mean() > 0.999 * reference.wsr(H, np.array(plain), 2.0).mean()
    )
    assert_allclose(baselines.extrapolated_wmmse(H, 100.0, 1.0, 0, None, 0.01), starts, atol=1e-3)


@pytest.mark.slow
def test_gamma_sets_the_caution():
    H, link = reference.channels(200, 4, 4), {"error_variance": 0.16}
    median, tail = (solve(H, gamma=gamma, **link) for gamma in (0.5, 0.05))
    for gamma, better, worse in ((0.5, median, tail), (0.05, tail, median)):
        scores = [dufp.robust_wsr(H, V, gamma=gamma, **link).mean() for V in (better, worse)]
        assert scores[0] > scores[1]


@pytest.mark.parametrize("goal", [{"objective": "fair"}, {"effort": 3}, {"gamma": 1.0}], ids=str)
def test_a_bad_goal_is_named(goal):
    with pytest.raises(ValueError, match=f"`{next(iter(goal))}` must"):
        dufp.beamform(reference.channels(2, 2), **goal)
