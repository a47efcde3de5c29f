"""`conftest.py` turns XLA's optimiser off. Users have it on, and so does this process."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
from cell_reference import assert_feasible, mean_rates
from keras_dufp.downlink.multipliers import _LEAST_SHARE
from programs import ROOT, run_python
from run_as_users_do import CASES
from solver_problems import DISGUISED, KINDS, NO_CHANNEL, NO_WEIGHT, PLAIN, batch_of


@pytest.mark.slow
def test_optimised_float32_programs_agree_with_float64_after_the_main_thread_ends(
    tmp_path, monkeypatch
):
    # A slack limit keeps a larger multiplier in float32, by design. This compares the arithmetic.
    monkeypatch.setitem(_LEAST_SHARE, tf.float64, _LEAST_SHARE[tf.float32])
    path = tmp_path / "V.npz"
    result = run_python(ROOT / "tests/run_as_users_do.py", path, env={"XLA_FLAGS": ""})
    assert path.exists(), result.stderr[-4000:]
    for kind, goal in CASES.items():
        batch, V = batch_of(KINDS[kind]), np.load(path)[kind][-1]
        model = dufp.AdaptiveBeamformer.pretrained(**KINDS[kind].link, **goal, dtype="float64")
        expected = model({"channel": batch.channel} | batch.arrays).numpy()
        for row, (H, link) in enumerate(zip(batch.channel, batch.links, strict=True)):
            assert_feasible(V[row], link)
            if row in (PLAIN, DISGUISED, NO_CHANNEL, NO_WEIGHT):
                rates = [mean_rates(H, x[row], link) for x in (V, expected)]
                assert_allclose(*rates, atol=1e-3, err_msg=f"{kind}, row {row}")
