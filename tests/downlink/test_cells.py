"""The general problem against NumPy. Models are called eagerly, which compiles nothing."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, cell_of, covariances
from keras_dufp import baselines

DOUBLE = {"dtype": "float64"}
H = reference.channels(2, 6, 6)
LINK = {"noise": np.array([0.5, 1, 2]), "weights": np.array([1, 2, 0.7]), "user_antennas": 2}
DIRECTIONAL = LINK | {"error_covariance": 0.05 * covariances(3, 6)}
SERVING = np.array([[1, 1, 0], [0, 1, 1]], bool)
EVERYTHING = DIRECTIONAL | {"site_power": [4, 9], "antenna_power": 2.5, "serving": SERVING}


@pytest.mark.slow
def test_rates_and_their_quantiles_match_numpy_on_fresh_draws():
    V, cell = reference.channels(2, 6, 6, seed=1), cell_of(H[1], DIRECTIONAL)
    assert_allclose(dufp.wsr(H, V, **DIRECTIONAL)[1], cell.rates(V[1]) @ cell.weights, rtol=1e-9)
    promised = dufp.outage_rates(H, V, gamma=0.1, num_draws=4000, **DIRECTIONAL)[1]
    assert_allclose((cell.drawn_rates(V[1], 20_000) < promised).mean(0), 0.1, atol=0.02)


@pytest.mark.parametrize("errors", ["isotropic", "diagonal", "dense"])
def test_the_injection_draws_the_states_errors(errors):
    C = {"diagonal": np.linspace(0, 0.3, 6) * np.eye(6), "dense": 0.1 * covariances(6, 6, 1)}
    link = {"error_variance": 0.1} if errors == "isotropic" else {"error_covariance": C[errors]}
    V = baselines.rzf(H)
    cell = cell_of(H[0], link)
    cell.covariance = np.broadcast_to(cell.covariance, (6, 6, 6))
    drawn = cell.drawn_rates(V[0], 20_000)
    assert_allclose(dufp.robust_wsr(H, V, **link)[0], np.quantile(drawn.sum(-1), 0.05), rtol=0.03)


def test_wmmse_is_the_matrix_iteration():
    cell, V = cell_of(H[0], DIRECTIONAL), baselines.rzf(H, **DIRECTIONAL)
    ours, expected = baselines.wmmse(H, iterations=3, start=V, **DIRECTIONAL)[0], V[0]
    for _ in range(3):
        expected = cell.wmmse_step(expected, 10.0)
    assert_allclose(ours, expected, atol=1e-8)


def test_the_step_is_the_gradient_of_the_log_det_rate():
    V, direction = reference.channels(2, 2, 6, 6, seed=1)
    state = dufp.MatchedFilter(10.0, **LINK, **DOUBLE)(H) | {"beamformer": tf.constant(V)}
    state = dufp.FPAuxUpdate(**DOUBLE)(state)
    assert state["g"].shape == state["u"].shape == (2, 3, 2, 2)
    gradient = dufp.PGDStep(1.0, **DOUBLE)(state)["beamformer"][0] - V[0]
    cell = cell_of(H[0], LINK)
    slope = reference.slope(lambda V: cell.rates(V) @ cell.weights * np.log(2), V[0], direction[0])
    assert_allclose(np.vdot(gradient, direction[0]).real, slope, rtol=1e-6)


@pytest.mark.parametrize("link", [{"error_variance": 0.05}, DIRECTIONAL], ids=["plain", "blocks"])
def test_enough_preconditioned_steps_make_one_wmmse_iteration(link):
    start = dufp.RZFStart(**link, **DOUBLE)
    options = {"preconditioned": True} | DOUBLE
    steps = [dufp.PGDStep(**options) for _ in range(6)]
    model = dufp.Unfolded(
        [start, dufp.FPAuxUpdate(**options), *steps, dufp.PowerProjection(**options)]
    )
    expected = cell_of(H[0], link).wmmse_step(start(H)["beamformer"][0].numpy(), 10.0)
    assert_allclose(model(H)[0], expected, atol=1e-4)


@pytest.mark.slow
def test_with_several_limits_wmmse_and_beamform_reach_what_a_general_optimiser_does():
    cell, allowed = cell_of(H[0], EVERYTHING), np.kron(SERVING, np.ones((3, 2)))
    batch = np.concatenate([H, reference.channels(14, 6, 6, seed=1)])
    V = baselines.wmmse(batch, iterations=200, start="rzf", **EVERYTHING)
    ours = dufp.beamform(batch, **EVERYTHING)

    def slack(x):
        rows = (abs(x.view(complex).reshape(6, 6)) ** 2).sum(1)
        return np.append(2.5 - rows, [4, 9] - rows.reshape(2, 3).sum(1))

    def value(x):
        return cell.rates(x.view(complex).reshape(6, 6) * allowed, aware=True) @ cell.weights

    first = V[0].ravel().view(float)
    best = scipy.optimize.minimize(
        lambda x: -value(x),
        first,
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 20},
    )
    assert value(first) > 0.999 * -best.fun

    def quantile(h, v):
        return np.quantile(cell_of(h, EVERYTHING).drawn_rates(v, 4000) @ cell.weights, 0.05)

    # A single channel may end a few per cent to either side.
    mine, rival = (sum(map(quantile, batch, x)) for x in (ours, V))
    assert mine > 0.99 * rival
    for result in (V, ours):
        assert_feasible(result, EVERYTHING)


def test_block_diagonalisation_has_no_interference_and_the_rates_of_water_filling():
    link, power = {"user_antennas": 2}, 3.0
    V = baselines.block_diagonalisation(H, power, **link)[0]
    gains = []
    for k in range(3):
        free = scipy.linalg.null_space(np.delete(H[0], [2 * k, 2 * k + 1], 1).conj().T)
        gains += list(
            scipy.linalg.svdvals(reference.adjoint(H[0, :, 2 * k : 2 * k + 2]) @ free) ** 2
        )
    floor = 1 / np.array(gains)
    level = scipy.optimize.brentq(lambda x: np.maximum(x - floor, 0).sum() - power, 0, 1e3)
    expected = np.log2(np.maximum(level / floor, 1)).reshape(3, 2).sum(1)
    assert_allclose(cell_of(H[0], link).rates(V), expected, atol=1e-5)


MODELS = {
    "adaptive": lambda **link: dufp.AdaptiveBeamformer.pretrained("fast", **link),
    "preconditioned": lambda **link: dufp.UIDUFP(2, 2, preconditioned=True, **link),
    "paper": lambda **link: dufp.UIDUFP(2, 2, **link),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_degenerate_cells_give_finite_results_and_gradients(make):
    rank_one, dead, idle = (H[0].copy() for _ in range(3))
    rank_one[:, 1], dead[2], idle[:, :2] = 2j * rank_one[:, 0], 0, 0
    channel = tf.constant(np.array([rank_one, dead, idle, 0 * dead, 1e3 * H[1]]), tf.complex64)
    link = EVERYTHING | {"serving": np.array([[1, 1, 0], [0, 0, 0]], bool)}
    model = make(**link)
    with tf.GradientTape() as tape:
        tape.watch(channel)
        V = model(channel)
        total = tf.math.real(V * H[1].astype("complex64"))
    assert_feasible(V, link)
    assert np.abs(V[0]).max() > 0.1
    for gradient in tape.gradient(total, [channel, *model.trainable_weights]):
        assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"error_covariance": np.triu(np.ones((6, 6)))}, "`error_covariance` must be Hermitian"),
        ({"error_covariance": -np.eye(6)}, "`error_covariance` must be positive semidefinite"),
        ({"error_covariance": [[np.ones((6, 6))], [2 - np.eye(6)]]}, "must be positive semi"),
        ({"error_covariance": np.eye(3)}, "`error_covariance` must broadcast"),
        ({"error_covariance": np.eye(6), "error_variance": 0.1}, "not both"),
        ({"user_antennas": 4}, "`user_antennas` must divide the 6 columns"),
        ({"user_antennas": 2, "streams": 3}, "`streams` must be at most"),
        ({"user_antennas": 2, "noise": np.ones(6)}, "`noise` must broadcast"),
        ({"site_power": np.ones(4)}, "`site_power` must divide the 6 antennas"),
        ({"site_power": np.ones(2), "serving": np.ones((3, 6))}, "`site_power` must broadcast"),
        ({"serving": np.full((2, 6), 0.5)}, "`serving` must be boolean"),
        ({"antenna_power": 0}, "`antenna_power` must be positive"),
    ],
)
@pytest.mark.parametrize("function", [dufp.beamform, baselines.wmmse])
def test_bad_keywords_are_named(function, link, message):
    with pytest.raises(ValueError, match=message):
        function(H, **link)


def test_what_cannot_be_honoured_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="cannot honour `serving`"):
        baselines.block_diagonalisation(H, serving=SERVING, user_antennas=2)
    with pytest.raises(ValueError, match="cannot honour `user_antennas`"):
        dufp.DLUI(user_antennas=2)
    with pytest.raises(ValueError, match="either the paper's cell or real cells"):
        dufp.beamform(H, user_antennas=2, model=dufp.AdaptiveBeamformer(1, 4))
    with pytest.warns(UserWarning, match="does not keep to `antenna_power`"):
        dufp.wsr(H, H, antenna_power=0.1, **DIRECTIONAL)
