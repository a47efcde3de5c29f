"""The manual's recipe for Sionna 2. `scripts/test_sionna2.sh` installs that release."""

import re
from importlib.metadata import version

import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
from programs import ROOT

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.skipif(version("sionna-no-rt").startswith("1."), reason="needs Sionna 2")


@pytest.fixture(scope="module")
def recipe():
    from sionna.phy import config

    config.seed = 0
    # The other tests of the manual run the blocks that are marked `python`, with Sionna 1.
    page = (ROOT / "docs/sionna.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    exec(code, names := {})
    return names


def sionna_rates(recipe, G):
    """`[drops, symbols, subcarriers, users]`."""
    precoded = recipe["ofdm"].RZFPrecodedChannel(recipe["grid"], recipe["streams"])
    h_eff = precoded.compute_effective_channel(recipe["h"], G)
    sinr = recipe["equaliser"](h_eff, torch.tensor(1.0), interference_whitening=False)
    return torch.log2(1 + sinr[..., 0])


def test_sionna_finds_the_rates_that_we_do(recipe):
    ours = dufp.rates(recipe["rows"].mH, recipe["G"])[:, 0]
    assert_allclose(torch.log2(1 + recipe["sinr"][..., 0]).numpy(), ours.numpy(), atol=0.01)


def test_the_rate_is_above_that_of_sionna_s_rzf_at_the_same_power(recipe):
    each = recipe["G"].abs().square().sum((-2, -1)).mean() / 4
    rzf = recipe["mimo"].rzf_precoding_matrix(recipe["rows"], 1 / each) * each.sqrt()
    assert sionna_rates(recipe, recipe["G"]).mean() > sionna_rates(recipe, rzf).mean()


def test_a_gradient_passes_sionna_s_blocks_and_the_solver(recipe):
    H = recipe["rows"].mH
    weights = torch.tensor([1.0, 2.0, 3.0, 4.0], requires_grad=True)
    G = dufp.beamform(H, 10**4.4, 1.0, 0.0, weights, effort="fast")
    theirs, ours = (
        torch.autograd.grad(rates.mean(), weights, retain_graph=True)[0].numpy()
        for rates in (sionna_rates(recipe, G), dufp.rates(H, G))
    )
    assert_allclose(theirs, ours, atol=0.01 * abs(ours).max())
