"""Whole carriers against NumPy. Models are called eagerly, which compiles nothing."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import cell_of
from keras_dufp import baselines
from reference import adjoint


def carriers(count, bands, antennas, columns, seed=0, spread=0.5):
    """Six paths, whose delays turn them by up to `spread` radians from band to band."""
    rng = np.random.default_rng(seed)
    paths = reference.channels(count, 6, antennas, columns, seed=rng) / 6**0.5
    delays = rng.uniform(0, spread, (count, 6, columns))
    return np.einsum("nplk,npkf->nflk", paths, np.exp(1j * delays[..., None] * np.arange(bands)))


def mean_rates(H, V, link, cap=np.inf):
    """Of one carrier, with the errors counted as noise."""
    streams = []
    for h, v in zip(H, V, strict=True):
        cell = cell_of(h, link)
        pairs = [cell.heard(v, k, aware=True) for k in range(len(cell.noise))]
        streams.append([np.linalg.eigvalsh(adjoint(x) @ np.linalg.solve(Q, x)) for x, Q in pairs])
    return np.minimum(np.log2(1 + np.array(streams)), cap).sum(-1).mean(0)


def solve(H, effort="default", **options):
    return dufp.AdaptiveBeamformer.pretrained(effort, **options)(H).numpy()


H = carriers(2, 5, 4, 4)
LINK = {"bands_per_precoder": 2, "error_variance": 0.01}


@pytest.mark.parametrize("size", [1, 2])
def test_scores_are_means_over_the_bands_of_capped_streams(size):
    V = 3 * reference.channels(2, 3, 4, 4, seed=1)[:, [0, 0, 1, 1, 2]] + 5 * H[:, [0, 0, 2, 2, 4]]
    link = {"bands_per_precoder": 2, "user_antennas": size, "max_rate": 1.5}
    expected = np.array([mean_rates(h, v, link, 1.5) for h, v in zip(H, V, strict=True)])
    assert (expected < [mean_rates(h, v, link) - 0.01 for h, v in zip(H, V, strict=True)]).any()
    assert_allclose(dufp.rates(H, V, **link), expected, rtol=1e-6)
    promised = dufp.outage_rates(H, V, 0.0, num_draws=20, **link)
    assert_allclose(promised, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_bands_of_a_carrier_err_together():
    V = baselines.rzf(H, **LINK)
    errors = 0.05**0.5 * reference.channels(4000, 1, 4, 4, seed=2)
    power = abs(adjoint(H[0] + errors) @ V[0]) ** 2
    signal = np.einsum("...kk->...k", power)
    rates = np.log2(1 + signal / (1 + power.sum(-1) - signal)).mean(1)
    promised = dufp.outage_rates(H, V, 0.05, gamma=0.1, num_draws=4000, bands_per_precoder=2)
    assert_allclose((rates < promised[0]).mean(0), 0.1, atol=0.025)


def test_linear_baselines_are_the_eigenvectors_that_define_them():
    groups = [slice(0, 2), slice(2, 4), slice(4, 5)]
    rzf, leakage = baselines.rzf(H, **LINK)[0], baselines.least_leakage(H, **LINK)[0]
    for bands in groups:
        R = np.einsum("flk,fmk->klm", H[0, bands], H[0, bands].conj()) / len(H[0, bands])
        values, vectors = np.linalg.eigh(R)
        beams = (vectors[..., -1] * values[:, -1:] ** 0.5).T
        ridge = 4 * (1 / 10 + 0.01)
        others = R.sum(0) + ridge * np.eye(4)
        least = np.array([scipy.linalg.eigh(own, others)[1][:, -1] for own in R]).T
        for ours, expected in ((rzf, reference.rzf(beams, 10, ridge)), (leakage, least)):
            overlap = abs((ours[bands] * expected.conj()).sum(1)) / np.linalg.norm(expected, axis=0)
            assert_allclose(overlap, (10 / 4) ** 0.5, rtol=1e-3)


def test_wmmse_sums_its_quadratic_over_each_group():
    V = baselines.rzf(H, **LINK)
    ours = baselines.wmmse(H, iterations=1, start=V, **LINK, max_rate=np.inf)[0, 0]
    A, B = 0, 0
    for h in H[0, :2]:
        heard = adjoint(h) @ V[0, 0]
        own, total = np.diag(heard), (abs(heard) ** 2).sum(1) + 1 + 0.01 * 10
        weight = total / (total - abs(own) ** 2)
        loads = weight * abs(own / total) ** 2
        A = A + h * loads @ adjoint(h) + loads.sum() * (0.01 + 1 / 10) * np.eye(4)
        B = B + h * weight * own / total
    expected = np.linalg.solve(A, B)
    assert_allclose(ours, expected * 10**0.5 / np.linalg.norm(expected), atol=1e-8)


MEASURES = {
    "sum": lambda rates, weights: rates @ weights,
    "proportional_fair": lambda rates, weights: np.exp(np.log(rates) @ weights / weights.sum()),
    "max_min": lambda rates, weights: 1 / np.linalg.norm(weights / rates, 200),
}


@pytest.mark.slow
@pytest.mark.parametrize("objective", MEASURES)
def test_a_general_optimiser_gains_little_on_each_objective(objective):
    H, weights = carriers(1, 4, 3, 3, seed=3) * [1, 0.7, 0.4], np.array([1, 2, 1.5])
    # With errors, "max_min" aims at a quantile, which the next test draws.
    link = LINK | {"noise": 1.3, "error_variance": 0.0} if objective == "max_min" else LINK
    V = solve(H, objective=objective, weights=weights, power=30.0, **link)[0].astype(complex)

    def value(x):
        V = x.view(complex).reshape(2, 3, 3)
        V = np.repeat(V * 30**0.5 / np.linalg.norm(V, axis=(1, 2), keepdims=True), 2, 0)
        power = abs(adjoint(H[0]) @ V) ** 2
        signal = np.einsum("fkk->fk", power)
        rates = np.log2(1 + signal / (1.3 + power.sum(-1) - signal)).mean(0)
        return MEASURES[objective](rates, weights)

    first = V[::2].ravel().view(float)
    best = scipy.optimize.minimize(lambda x: -value(x), first, options={"maxiter": 100})
    assert value(first) > (0.97 if objective == "max_min" else 0.99) * -best.fun


@pytest.mark.slow
def test_an_optimiser_with_draws_gains_under_a_tenth_on_the_quantile_of_the_least_rate():
    H, weights = carriers(1, 4, 3, 3, seed=3) * [1, 0.7, 0.4], np.array([1, 2, 1.5])
    V = solve(H, objective="max_min", weights=weights, power=30.0, **LINK)[0].astype(complex)
    drawn, held_out = H + 0.1 * reference.channels(2, 1000, 1, 3, 3, seed=5)

    def least_rates(x, channels):
        V = x.view(complex).reshape(2, 3, 3)
        V = np.repeat(V * 30**0.5 / np.linalg.norm(V, axis=(1, 2), keepdims=True), 2, 0)
        power = abs(adjoint(channels) @ V) ** 2
        signal = np.einsum("nfkk->nfk", power)
        return np.sort(
            (np.log2(1 + signal / (1 + power.sum(-1) - signal)).mean(1) / weights).min(1)
        )

    first = V[::2].ravel().view(float)
    best = scipy.optimize.minimize(
        lambda x: -least_rates(x, drawn)[25:75].mean(), first, options={"maxiter": 30}
    )
    assert least_rates(first, held_out)[50] > 0.9 * least_rates(best.x, held_out)[50]


def test_the_scheduler_serves_all_users_with_no_faint_beam_and_beats_the_greedy_one():
    H = carriers(8, 16, 4, 8, seed=4) * np.geomspace(1, 0.2, 8)
    link = LINK | {"power": 100.0, "error_variance": 0.001, "total_streams": 3, "max_rate": 7.4}
    results = solve(H, objective="proportional_fair", **link), baselines.greedy_scheduler(H, **link)
    for V in results:
        served = V.any(2)
        assert served.sum(-1).max() == 3
        assert served.any(1).all()
        assert (V[:, ::2] == V[:, 1::2]).all()
    ours, greedy = (
        np.log([mean_rates(h, v, link, 7.4) for h, v in zip(H, V, strict=True)]).mean()
        for V in results
    )
    assert ours > greedy + 0.01
    by_band = dufp.rates(H, results[0]).reshape(8, 8, 2, 8).mean(2)
    share = by_band / by_band.max(1, keepdims=True)
    assert share[results[0].any(2)[:, ::2]].min() > 0.2


def test_the_greedy_scheduler_adds_the_best_stream_while_any_gains():
    H = carriers(2, 1, 3, 4, seed=5)
    V = baselines.greedy_scheduler(H, 30.0, objective="sum", bands_per_precoder=1)
    for h, v in zip(H[:, 0], V[:, 0], strict=True):
        chosen, best = [], 0
        for _ in range(3):
            sets = [[*chosen, k] for k in range(4) if k not in chosen]
            rates = [reference.wsr(h[:, x], reference.rzf(h[:, x], 30, len(x) / 30)) for x in sets]
            if max(rates) > best:
                chosen, best = sets[np.argmax(rates)], max(rates)
        assert sorted(chosen) == list(np.flatnonzero(v.any(0)))
        assert_allclose(reference.wsr(h, v), best, rtol=1e-4)


@pytest.mark.slow
def test_power_that_a_capped_stream_cannot_use_goes_to_the_others():
    H = np.diag([10, 0.3])[None].astype(complex)
    V = solve(H, "best", power=10.0, error_variance=0.0, max_rate=4.0)[0]
    rates = cell_of(H[0], {}).rates(V)
    assert 4 <= rates[0] < 7
    assert abs(V[1, 1]) ** 2 > 8.5


@pytest.mark.slow
def test_one_band_with_total_streams_comes_near_the_best_subset():
    H, link = reference.channels(12, 4, 5), {"power": 100.0, "error_variance": 0.0}
    V = solve(H, "best", total_streams=2, **link)
    subsets = list(map(list, itertools.combinations(range(5), 2)))
    best = [
        max(reference.wsr(h[:, x], reference.rzf(h[:, x], 100, 0.02)) for x in subsets) for h in H
    ]
    assert (V.any(1).sum(-1) <= 2).all()
    assert reference.wsr(H, V).mean() > 0.99 * np.mean(best)


def test_each_user_has_its_own_number_of_streams():
    H = carriers(1, 3, 8, 6)
    for more in ({}, {"bands_per_precoder": 2}):
        V = solve(H, "fast", power=100.0, user_antennas=2, streams=[2, 1, 2], **more)
        assert V.any(2).any(1).tolist() == [[True, True, True, False, True, True]]


def test_a_group_keeps_the_tightest_limit_of_its_bands():
    power = np.array([4.0, 9.0, 7.0, 2.0, 5.0])
    V = solve(H, "fast", power=power, **LINK)
    assert_allclose((abs(V) ** 2).sum((2, 3)), [[4, 4, 2, 2, 5]] * 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("channel", "link", "message"),
    [
        (H[0, 0], {"bands_per_precoder": 2}, "With `bands_per_precoder`, H must be a carrier"),
        (H, {"bands_per_precoder": 0}, "`bands_per_precoder` must be an integer"),
        (H, {"total_streams": 1.5}, "`total_streams` must be an integer"),
        (H, {"max_rate": 0}, "`max_rate` must be a positive number"),
        (H, {"max_rate": np.nan}, "`max_rate` must be a positive number, or inf for none"),
        (H, {"user_antennas": 2, "streams": [1, 2, 1]}, "one for each of the 2 users"),
        (H, {"user_antennas": 2, "streams": [1, 3]}, "`streams` must be at most"),
        (H, {"bands_per_precoder": 2, "noise": np.ones((2, 4))}, r"to \[\.\.\., F, K\]"),
    ],
)
def test_bad_keywords_are_named(channel, link, message):
    with pytest.raises(ValueError, match=message):
        dufp.beamform(channel, **link)


@pytest.mark.parametrize("link", [{"bands_per_precoder": 2}, {"total_streams": 3}], ids=str)
def test_a_score_warns_of_a_beamformer_that_breaks_the_carriers_limits(link):
    with pytest.warns(UserWarning, match=f"does not keep to `{next(iter(link))}`"):
        dufp.wsr(H, H, **link)
