"""The keywords of carriers mean the same in every layer, model and loss."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

# Five bands, so that the last group is short.
H = (reference.channels(4, 1, 4, 4) + 0.5 * reference.channels(4, 5, 4, 4, seed=1)).astype("F")
CARRIER = {"bands_per_precoder": 2, "total_streams": 3, "max_rate": 1.5}
LINK = CARRIER | {"noise": 0.5, "error_variance": 0.0}
STREAMS = {"bands_per_precoder": 2, "user_antennas": 2, "streams": [1, 2]}


class Halve(keras.layers.Layer):
    def call(self, state):
        return {**state, "beamformer": state["beamformer"] / 2}


def stack(link, preconditioned=True):
    option = {"preconditioned": preconditioned}
    steps = [dufp.FPAuxUpdate(**option), dufp.PGDStep(0.5, **option), Halve()]
    return [dufp.MatchedFilter(**link, **option), *steps, dufp.PowerProjection(**option)]


def mean_rates(V):
    each_band = np.stack([reference.wsr(H, V, 0.5, one) for one in np.eye(4)], -1)
    assert each_band.max() > 1.6
    return np.minimum(each_band, 1.5).mean(1)


SOLVERS = {
    "MatchedFilter": lambda link: dufp.MatchedFilter(**link)(H)["beamformer"],
    "RZFStart": lambda link: dufp.RZFStart()(H, **link)["beamformer"],
    "UIDUFP": lambda link: dufp.UIDUFP(1, 2, **link)(H),
    "preconditioned": lambda link: dufp.UIDUFP(1, 2, preconditioned=True, **link)(H),
    "stack": lambda link: dufp.Unfolded(stack(link))(H),
}


@pytest.mark.parametrize("link", [CARRIER, STREAMS], ids=["total", "each"])
@pytest.mark.parametrize("name", SOLVERS)
def test_groups_share_a_precoder_within_the_limits_on_streams_and_power(name, link):
    V = np.asarray(SOLVERS[name](link))
    assert (V[:, [0, 2]] == V[:, [1, 3]]).all()
    assert not np.allclose(V[:, 3], V[:, 4], atol=0.05)
    assert (V.any(2).sum(-1) == 3).all()
    assert link is CARRIER or not V[..., 1].any()
    assert (abs(V) ** 2).sum((2, 3)).max() < 10.001


@pytest.mark.slow
def test_the_layer_is_beamform():
    link = LINK | {"objective": "proportional_fair", "effort": "fast"}
    expected = dufp.beamform(H, **link)
    assert_allclose(dufp.Beamform(**link)(H), expected, atol=2e-3)
    layer = dufp.Beamform(objective="proportional_fair", effort="fast")
    assert_allclose(layer(H, **LINK), expected, atol=2e-3)


@pytest.mark.parametrize("preconditioned", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stock_model_gives_what_unfolded_does(preconditioned):
    layers = stack(LINK, preconditioned)
    stock = keras.Sequential([*layers, dufp.Readout()])
    assert_allclose(stock(H), dufp.Unfolded(layers)(H), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "measure"), [("sum", np.sum), ("max_min", np.min)])
def test_every_loss_takes_the_objective_of_the_capped_mean_rates(objective, measure):
    V = dufp.RZFStart(**LINK)(H)["beamformer"]
    expected = -measure(mean_rates(V), -1).mean()
    drawn = dufp.QuantileWSRLoss(objective=objective)
    found = [dufp.RateLoss(objective=objective, **LINK)(H, V)]
    found += [dufp.RateLoss(objective=objective, **LINK | {"error_variance": 1e-12})(H, V)]
    injection = dufp.UncertaintyInjection(20, loss=drawn)
    assert injection(dufp.RZFStart(**LINK)(H))["wsr_draws"].shape == (4, 20)
    found += injection.losses
    for loss, inject in [(drawn, True), (drawn, False), (dufp.RateLoss(objective=objective), True)]:
        model = dufp.Unfolded([dufp.RZFStart(**LINK), dufp.UncertaintyInjection(20)], inject=inject)
        model.compile(loss=loss, run_eagerly=True)
        found += [model.test_on_batch(H, return_dict=True)["loss"]]
    assert_allclose(found, [expected] * 6, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_ours", [True, False])
def test_training_raises_the_rate_of_a_carrier(is_ours):
    link = {"bands_per_precoder": 2, "error_variance": 0.01}
    model = (
        dufp.UIDUFP(2, 1, preconditioned=True, num_draws=20, seed=0, **link)
        if is_ours
        else dufp.Unfolded([*stack(link), dufp.UncertaintyInjection(20, seed=0)])
    )
    for step in (x for x in model.stack if isinstance(x, dufp.PGDStep)):
        step.step_size.assign(0.1)
    before = reference.wsr(H, model(H)).mean()
    model.compile(keras.optimizers.Adam(0.05), jit_compile=is_ours)
    model.fit(np.tile(H, (30, 1, 1, 1)), batch_size=4, verbose=0)
    assert reference.wsr(H, model(H)).mean() > 1.05 * before


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dufp.Beamform(**CARRIER)(H[0, 0]), "`bands_per_precoder`, H must be a carrier"),
        (lambda: dufp.RateLoss(**CARRIER)(H[0], H[0]), "`bands_per_precoder`, H must be a carrier"),
        (lambda: dufp.UIDUFP(1, 1, **CARRIER).predict(H[0]), "`bands_per_precoder`, H must be"),
        (lambda: dufp.DLUI(max_rate=7.4), "cannot honour `max_rate`"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
