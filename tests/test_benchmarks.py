"""The peers that we are timed against must compute the same thing."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from benchmarks import goal_cases, goals, numpy_peers
from benchmarks.plain_tf import PlainUIDUFP
from examples.support import convex, rate_splitting, slsqp


@pytest.mark.parametrize("size", [(4, 4), (9, 3)])
def test_the_peers_match_the_reference(size):
    H, sizes = reference.channels(3, *size), np.float32([[0.6, 0.3], [0.2, 0.4]])
    expected = reference.wmmse(H[1], 10.0, 5, error_variance=0.05)
    assert_allclose(numpy_peers.wmmse(H, 10.0, 5, 0.05)[1], expected, atol=1e-8)
    expected = reference.rzf(H[1], 10, np.full(size[1], size[1] * 0.15))
    assert_allclose(numpy_peers.rzf(H, 10.0, 0.05)[1], expected, atol=1e-8)
    V = PlainUIDUFP(sizes).solve(tf.constant(H, tf.complex64))
    assert_allclose(V[1], reference.uidufp(H[1], sizes)[-1], atol=1e-4)


@pytest.mark.parametrize("share_draws", [True, False])
def test_the_numpy_scorer_agrees_with_ours(share_draws):
    H, V = reference.channels(2, 128, 4, 4).astype("complex64")
    theirs = numpy_peers.robust_wsr(H, V + H, 0.05, 1000, share_draws)
    assert_allclose(theirs.mean(), dufp.robust_wsr(H, V + H, 0.05).mean(), rtol=0.01)


def test_the_joint_peer_is_our_wmmse_on_a_carrier():
    H, variance = reference.channels(2, 4, 5, 3), np.full((2, 1, 3), 0.02)
    link = {"power": 10.0, "noise": 0.5, "error_variance": variance, "bands_per_precoder": 4}
    link |= {"max_rate": np.inf}
    start = dufp.baselines.rzf(H, **link)
    theirs = numpy_peers.joint_wmmse(H, link | {"start": start}, iterations=2)
    ours = dufp.baselines.wmmse(H, **link, iterations=2, start="rzf")
    assert_allclose(theirs, ours, atol=1e-4)


@pytest.mark.slow
def test_both_sides_of_the_bridge_find_the_same_gradient():
    torch = pytest.importorskip("torch")
    from benchmarks import torch_bridge

    H, estimate = reference.channels(2, 4, 3, 2).astype("complex64")
    own = torch_bridge.in_tensorflow(H, tf.constant(estimate), "fast")
    bridged = torch_bridge.in_torch(H, torch.tensor(estimate, requires_grad=True), "fast")
    assert_allclose(bridged.numpy(), own, atol=1e-5)


def test_slsqp_has_exact_gradients_and_keeps_its_bounds():
    (H, link), (V, direction) = goal_cases.sensing(1), reference.channels(2, 8, 4)
    gradients = slsqp.measure(H[0], V, 0.1, link["probes"])[1]
    slopes = reference.slope(lambda V: slsqp.measure(H[0], V, 0.1, link["probes"])[0], V, direction)
    assert_allclose(gradients @ direction.ravel().view(float), slopes, rtol=1e-5)
    V = slsqp.solve(H, V[None], slsqp.sum_rate, **link)[0]
    _, power, *readings = slsqp.measure(H[0], V, 0.1, link["probes"])[0]
    assert_allclose([power, min(readings)], [link["power"], link["probe_floor"]], rtol=1e-4)


def test_the_convex_peers_agree_with_duality_on_exact_channels():
    H = reference.channels(2, 4, 3)
    expected = abs(dufp.baselines.least_power(H, 1e3, min_rate=2.0))
    for solver in (convex.cone_program(4, 3, 2.0), convex.bernstein(4, 3, 2.0, 0.0, 0.05)):
        assert_allclose(abs(solver(H)), expected, atol=2e-3)


def test_rate_splitting_with_no_common_power_stays_where_wmmse_ends():
    H = reference.channels(2, 4, 3)
    private = numpy_peers.wmmse(H, 10.0, 300, 0.05)
    V = rate_splitting.wmmse(H, private, 0.0, 0.05, iterations=5)
    assert_allclose(V[..., :-1], private, atol=1e-4)


@pytest.mark.slow
def test_the_benchmark_of_own_problems_runs(capsys):
    goals.main(["--tiny", "--only", "slsqp"])
    assert "| SLSQP |" in capsys.readouterr().out
