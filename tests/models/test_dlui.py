import keras
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H = reference.channels(256, 4, 3).astype("complex64")


def test_it_is_rzf_with_a_softmax_network_on_the_gains():
    model = dufp.DLUI(seed=0)
    V = model(H)[0]
    directions = reference.rzf(H[0], 3, load=1.0)
    gains = reference.adjoint(H[0]) @ directions
    x, weights = np.concatenate([gains.real, gains.imag]).ravel(), model.get_weights()
    assert [w.shape[-1] for w in weights[::2]] == [200, 200, 200, 200, 3]
    for kernel, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        x = np.maximum(x @ kernel + bias, 0)
    shares = scipy.special.softmax(x @ weights[-2] + weights[-1])
    assert_allclose(V, directions * np.sqrt(10 * shares), atol=1e-4)


@pytest.mark.slow
def test_it_learns_survives_saving_and_keeps_its_users(tmp_path):
    model = dufp.DLUI(error_variance=0.2, num_draws=40, seed=0)
    model.compile(jit_compile=False)
    scores = model.fit(H, batch_size=64, epochs=15, verbose=0).history["robust_wsr"]
    assert np.mean(scores[-3:]) > scores[0] + 0.1
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert np.array_equal(loaded(H), model(H))
    with pytest.raises(ValueError, match="built for 3 users"):
        dufp.beamform(reference.channels(2, 4, 4), model=loaded)
