"""The parts of the general rule, each against NumPy."""

import numpy as np
import pytest
import tensorflow as tf
from goal_reference import drawn_rates, readings, split_rates
from numpy.testing import assert_allclose

import reference
from cell_reference import cell_of, covariances
from keras_dufp.algebra import factors, pack
from keras_dufp.algebra.stacks import Stack
from keras_dufp.arguments.keywords import DEFAULTS
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink import decoding, forms, outage
from keras_dufp.downlink.rescaling import link_of

AS_NOISE = decoding.Caution(foreign=1.0, own=1.0)
DENSE = 0.03 * covariances(3, 4)
LINKS = {
    "paper": {"error_variance": [0.02, 0.05, 0.1]},
    "dense errors": {"error_covariance": DENSE},
    "two antennas": {"user_antennas": 2, "error_variance": 0.02},
    "carrier": {"bands_per_precoder": 2, "error_covariance": DENSE * np.eye(4)},
}


def setting(keywords, seed=0):
    """With a power and a noise of 1, the link's units are the caller's."""
    bands = (4,) if "bands_per_precoder" in keywords else ()
    H, V = reference.channels(2, *bands, 4, 3 * keywords.get("user_antennas", 1), seed=seed)
    V = V[[0, 0, 2, 2]] if bands else V
    link = link_of(Problem.of(3 * H[None], keywords, defaults=DEFAULTS | {"power": 1.0}), "float64")
    return 3 * H, V / 4, link


def values(x):
    return x.unpack([-1]).numpy()


def changes(link, stack, direction):
    """Of each function along a direction of V, summed over the groups."""
    return 2 * values(stack.inner(Stack.of(link.rescaled(tf.constant(direction))))).sum(0)[:, 0]


@pytest.mark.parametrize("kind", LINKS)
def test_the_rates_and_their_gradients(kind):
    (H, V, link), (_, direction, _) = setting(LINKS[kind]), setting(LINKS[kind], seed=1)

    def rates(V):
        pairs = zip(*(x.reshape(-1, *H.shape[-2:]) for x in (H, V)), strict=True)
        return np.mean([cell_of(h, LINKS[kind]).rates(v, aware=True) for h, v in pairs], 0)

    packed = link.rescaled(tf.constant(V))
    (found,) = decoding.decodings(link, packed, AS_NOISE)
    assert_allclose(values(link.mean(found.rates))[0, 0], rates(V), rtol=1e-8)
    gradients = decoding.gradients(link, packed, found, AS_NOISE)
    assert_allclose(changes(link, gradients, direction), reference.slope(rates, V, direction), 1e-5)


def test_those_of_a_common_stream_and_of_the_forms():
    probes = reference.channels(2, 4, 4)
    probes = probes + reference.adjoint(probes)
    link = {"error_variance": 0.0, "common_stream": True, "probes": probes, "site_power": [1, 1]}
    H, _, link = setting(link | {"power": 1.0})
    V, direction = reference.channels(2, 4, 4, seed=3)
    packed = link.rescaled(tf.constant(V))
    for index, found in enumerate(decoding.decodings(link, packed, AS_NOISE)):
        expected = reference.slope(lambda V, i=index: split_rates(H, V)[i], V, direction)
        gradients = decoding.gradients(link, packed, found, AS_NOISE)
        assert_allclose(changes(link, gradients, direction), expected, 1e-5)

    def each_form(V):
        read = readings(V, probes) / np.linalg.norm(probes, axis=(1, 2))
        return np.r_[reference.power(V), reference.power(V.reshape(2, 2, 4)), read]

    expected = reference.slope(each_form, V, direction)
    assert_allclose(changes(link, forms.gradients(link, packed), direction), expected, 1e-5)


@pytest.mark.parametrize("kind", LINKS)
def test_the_estimated_quantile_is_missed_about_as_often_as_asked(kind):
    missed = []
    for seed in range(3):
        H, _, link = setting(LINKS[kind], seed)
        V = reference.rzf(H if H.ndim == 2 else H[0], 1.0, 1.0) + 0 * H
        (found,) = outage.outages(link, link.rescaled(tf.constant(V)), 0.05)
        missed.append((drawn_rates(H, V, LINKS[kind]) < values(found.quantile)[0, 0]).mean(0))
    assert 0.04 < np.mean(missed) < 0.06
    assert 0.02 < np.min(missed) <= np.max(missed) < 0.09


def test_the_factors():
    x = reference.channels(3, 5, 5)
    levels, vectors = np.linalg.eigh(x + reference.adjoint(x))
    positive = vectors * np.maximum(levels, 0)[:, None] @ reference.adjoint(vectors)
    found = factors.positive_part(pack(tf.constant(x + reference.adjoint(x))))
    assert_allclose(values(found), positive, atol=0.03 * abs(levels).max())

    R = values(factors.bounded_root(pack(tf.constant(positive.real))))
    assert_allclose(R.mT @ R, positive.real, atol=1e-6)

    thin = x[..., [0, 1, 0]]
    basis = values(factors.orthonormal_basis(pack(tf.constant(thin))))
    assert_allclose(reference.adjoint(basis) @ basis - np.diag([1, 1, 0]), 0, atol=1e-9)
    assert_allclose(basis @ reference.adjoint(basis) @ thin, thin, atol=1e-9)
