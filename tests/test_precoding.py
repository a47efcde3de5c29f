import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from sionna.phy.mimo import rzf_precoding_matrix

import keras_dufp as dufp
import reference

h = reference.channels(2, 8, 4, 4).astype("complex64")


def test_it_has_the_axes_and_power_of_sionnas_rzf_and_a_higher_rate():
    alpha = np.array([[0.1], [1.0]], "float32")
    ours, theirs = dufp.robust_precoding_matrix(h, alpha), rzf_precoding_matrix(h, alpha)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert_allclose(reference.power(ours), reference.power(theirs), rtol=1e-5)
    rates = [reference.wsr(reference.adjoint(h), G, alpha[..., None]) for G in (ours, theirs)]
    assert (rates[0].mean(1) > rates[1].mean(1)).all()
    assert dufp.robust_precoding_matrix(h, 0.1, "double").dtype == tf.complex128


def test_our_rzf_is_sionnas():
    ours = dufp.baselines.rzf(reference.adjoint(h), power=4, noise=0.2)
    assert_allclose(ours, rzf_precoding_matrix(h, 0.2), atol=1e-5)


def test_a_zero_regulariser_is_refused():
    with pytest.raises(ValueError, match="`alpha` must be positive"):
        dufp.robust_precoding_matrix(h, 0.0)
