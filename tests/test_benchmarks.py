"""The peers that we are timed against must compute the same thing."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from benchmarks import numpy_peers
from benchmarks.plain_tf import PlainUIDUFP


@pytest.mark.parametrize("size", [(4, 4), (9, 3)])
def test_the_peers_match_the_reference(size):
    H, sizes = reference.channels(3, *size), np.float32([[0.6, 0.3], [0.2, 0.4]])
    expected = reference.wmmse(H[1], 10.0, 5, error_variance=0.05)
    assert_allclose(numpy_peers.wmmse(H, 10.0, 5, 0.05)[1], expected, atol=1e-8)
    V = PlainUIDUFP(sizes).solve(tf.constant(H, tf.complex64))
    assert_allclose(V[1], reference.uidufp(H[1], sizes)[-1], atol=1e-4)


@pytest.mark.parametrize("share_draws", [True, False])
def test_the_numpy_scorer_agrees_with_ours(share_draws):
    H, V = reference.channels(2, 128, 4, 4).astype("complex64")
    theirs = numpy_peers.robust_wsr(H, V + H, 0.05, 1000, share_draws)
    assert_allclose(theirs.mean(), dufp.robust_wsr(H, V + H).mean(), rtol=0.01)
