"""The iterations behind `beamform` in real cells. Models are called eagerly."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, cell_of, covariances


def solve(H, **link):
    return dufp.AdaptiveBeamformer.pretrained(**link)(H).numpy()


@pytest.mark.slow
def test_untrained_layers_end_at_a_fixed_point_of_wmmse():
    H = reference.channels(1, 6, 6)
    link = {
        "weights": [1, 2, 0.7],
        "user_antennas": 2,
        "error_covariance": 0.05 * covariances(3, 6),
    }
    V = dufp.AdaptiveBeamformer(25, 4, dtype="float64", **link)(H)[0].numpy()
    cell = cell_of(H[0], link)
    assert_allclose(cell.rates(cell.wmmse_step(V, 10.0)), cell.rates(V), atol=2e-3)


def test_power_control_comes_near_the_best_choice_of_links():
    H = reference.channels(40, 4, 4)
    link = {"site_power": np.ones(4), "serving": np.eye(4, dtype=bool), "error_variance": 0.0}
    choices = [np.diag(on) for on in itertools.product([0.0, 1.0], repeat=4)]
    best = [max(cell_of(h, {"noise": 0.1}).rates(V).sum() for V in choices) for h in H]
    V = solve(H, noise=0.1, **link)
    ours = [cell_of(h, {"noise": 0.1}).rates(v).sum() for h, v in zip(H, V, strict=True)]
    assert np.mean(ours) > 0.97 * np.mean(best)


def test_antenna_limits_keep_the_nulls_of_exact_channels_at_50_db():
    H = reference.channels(6, 8, 6) * np.geomspace(0.1, 1, 6)
    link = {"antenna_power": 1e5 / 8, "error_variance": 0.0}
    start = dufp.baselines.rzf(H, **link)
    ours, peer = solve(H, **link), dufp.baselines.wmmse(H, iterations=100, start=start, **link)
    assert_feasible(ours, link)
    # Scaled to fit, RZF leaves most antennas under their limits.
    assert (reference.wsr(H, peer) > reference.wsr(H, start)).all()
    assert reference.wsr(H, ours).mean() > 0.995 * reference.wsr(H, peer).mean()


@pytest.mark.slow
def test_nearly_singular_cells_at_80_db_stay_finite():
    common, own = reference.channels(24, 16, 1), reference.channels(24, 16, 18, seed=1)
    H = (common + np.geomspace(1e-6, 1, 24)[:, None, None] * own) * np.geomspace(1e-4, 1, 18)
    serving = np.arange(2)[:, None] == np.arange(9) % 2
    for more in ({"antenna_power": 1e7}, {"site_power": [1e8, 1e8], "serving": serving}):
        link = {"user_antennas": 2, "error_variance": 0.0} | more
        V = solve(H, **link)
        assert np.isfinite(V).all()
        assert_feasible(V, link)
