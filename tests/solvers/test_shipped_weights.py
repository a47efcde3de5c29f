"""Each shipped network earns its place: with its kernels at zero the same layers do worse."""

import numpy as np
import pytest

import keras_dufp as dufp
import reference
from cell_reference import cell_of

# With errors this large, the quantile and the rate that WMMSE maximises are far apart.
PAPER = {"power": 100.0, "error_variance": 0.15}
CELL = {"antenna_power": 25.0, "error_variance": 0.15}
H = reference.channels(48, 4, 4)


def robust_wsr(V):
    cells = (cell_of(h, PAPER) for h in H)
    draws = [cell.drawn_rates(v, 500).sum(-1) for cell, v in zip(cells, V.numpy(), strict=True)]
    return np.quantile(draws, 0.05, 1).mean()


@pytest.mark.parametrize(
    ("link", "effort", "gain"),
    [(PAPER, "default", 1.1), (PAPER, "fast", 1.1), (CELL, "default", 1.05), (CELL, "fast", 1.002)],
    ids=["paper", "paper, fast", "real cell", "real cell, fast"],
)
def test_the_network_adds_to_the_rate_of_its_iterations(link, effort, gain):
    model = dufp.AdaptiveBeamformer.pretrained(effort, **link)
    # Simple answers would hide what the layers do.
    model.refinement.effort = None
    trained = robust_wsr(model(H))
    model.set_weights([0 * kernel for kernel in model.get_weights()])
    assert trained / robust_wsr(model(H)) > gain


def test_on_one_antenna_its_limit_is_the_total_limit():
    H = reference.channels(64, 1, 4)
    # The strongest user alone has the greatest sum rate.
    best = np.log2(1 + 100 * (abs(H) ** 2).max(-1)).mean()
    for effort in ("default", "fast"):
        for limit in ("antenna_power", "site_power", "power"):
            V = dufp.AdaptiveBeamformer.pretrained(effort, **{limit: 100.0})(H)
            assert reference.wsr(H, V).mean() > 0.96 * best
