import re

import numpy as np
import pytest

import keras_dufp as dufp
import reference
from keras_dufp import baselines

H = reference.channels(3, 4, 2)
BROKEN = H.copy()
BROKEN[2, 1, 0] = np.inf


@pytest.mark.parametrize(
    "function", [dufp.beamform, baselines.wmmse, baselines.rzf, baselines.best_known]
)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": BROKEN}, "`H` must be finite. Received: H=(inf+0j) at index (2, 1, 0)"),
        ({"H": H[0, 0]}, "`H` must have the shape [..., L, K]. Received: shape (2,)"),
        ({"H": H[:0]}, "`H` must not be empty. Received: shape (0, 4, 2)"),
        ({"H": H.real}, "Received: dtype float64"),
        ({"H": "h.npy"}, "Received: H='h.npy'"),
        ({"power": 0}, "Received: power=0.0"),
        ({"power": [1, 2]}, "`power` must broadcast to [...] = (3,)"),
        ({"noise": -92}, "Received: noise=-92.0"),
        ({"noise": 1e-20}, "past the limit of 150 dB"),
        ({"error_variance": [0.1, -0.1]}, "Received: error_variance=-0.1 at index (1,)"),
        ({"error_variance": np.nan}, "Received: error_variance=nan"),
        ({"weights": [1, -1]}, "Received: weights=-1.0 at index (1,)"),
        ({"weights": [1, 1, 1]}, "`weights` must broadcast to [..., K] = (3, 2)"),
    ],
)
def test_a_bad_problem_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        function(**{"H": H} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dufp.robust_wsr(H, H, gamma=1.0), "gamma=1.0"),
        (lambda: dufp.robust_wsr(H, H, num_draws=19), "at least 20 for gamma=0.05"),
        (lambda: dufp.robust_wsr(H, H[:2]), "`V` must have the shape of H"),
        (lambda: dufp.robust_wsr(H, BROKEN), "`V` must be finite"),
        (lambda: dufp.robust_wsr(H, H, seed=-1), "seed=-1"),
        (lambda: baselines.wmmse(H, iterations=2.5), "iterations=2.5"),
        (lambda: baselines.fp(H, start="zf"), "start='zf'"),
        (lambda: dufp.beamform(H, model="m.keras"), "`model` must be"),
        (lambda: dufp.QuantileWSRLoss(0), "gamma=0"),
        (lambda: dufp.QuantileWSRLoss(statistic="median"), "statistic='median'"),
        (lambda: dufp.UIDUFP(num_layers=0), "num_layers=0"),
        (lambda: dufp.UIDUFP(power=-1), "power=-1.0"),
        (lambda: dufp.UIDUFP(num_draws=10).compile(), "num_draws=10"),
        (lambda: dufp.UIDUFP(weights=[1, 2, 3])(H), "`weights` must broadcast"),
        (lambda: dufp.UIDUFP(antenna_power=[1, 2])(H), "`antenna_power` must broadcast"),
        (lambda: dufp.PowerProjection(0.0), "antenna_power=0.0"),
        (lambda: dufp.AdaptiveUpdate(units=6), "units=6"),
    ],
)
def test_a_bad_option_is_named(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


def test_mixed_up_units_warn():
    with pytest.warns(UserWarning, match=r"mean SNR is -1\d\d dB"):
        dufp.MatchedFilter(noise=1.0)(H * 1e-7)
    with pytest.warns(UserWarning, match="above the channel gain"):
        dufp.MatchedFilter(noise=1e-13, error_variance=0.05)(H * 1e-7)
