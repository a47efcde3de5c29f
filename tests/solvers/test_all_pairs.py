"""Each solver on each kind of problem: feasible, invariant, and with the right gradient.

Any two of an objective, an effort and a kind meet in some case. A case is one call on the batch of
`solver_problems`. Models run in float64 without XLA, and the baselines are compiled.
"""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import assert_feasible, mean_rates
from keras_dufp import baselines
from solver_problems import (
    AHEAD,
    BEHIND,
    DISGUISED,
    KINDS,
    NO_CHANNEL,
    NO_WEIGHT,
    PLAIN,
    STEP,
    USERS,
    ZERO,
    batch_of,
)

OBJECTIVES = ("sum", "proportional_fair", "max_min")
# The effort for each objective. The dearer kinds get the efforts with fewer iterations.
EFFORTS = {
    "paper": ("default", "fast", "best"),
    "more users than antennas": ("fast", "best", "default"),
    "antenna limits": ("best", "default", "fast"),
    "two cells": ("default", "fast", "best"),
    "users of three antennas": ("default", "best", "fast"),
    "all keywords of a cell": ("default", "best", "fast"),
    "one band, few streams": ("best", "default", "fast"),
    "null bands, a short last group": ("default", "fast", "best"),
    "fewer bands than a group": ("default", "fast", "best"),
    "all keywords of a carrier": ("default", "fast", "best"),
}
STACKS = {
    "paper's steps": lambda **link: dufp.UIDUFP(2, 2, **link),
    "preconditioned steps": lambda **link: dufp.UIDUFP(2, 2, preconditioned=True, **link),
    "rzf": lambda **link: dufp.Unfolded([dufp.RZFStart(**link)], dtype=link["dtype"]),
}
BASELINES = {
    "wmmse": lambda H, **link: baselines.wmmse(H, iterations=4, **link),
    "extrapolated_wmmse": lambda H, **link: baselines.extrapolated_wmmse(H, iterations=4, **link),
    "least_leakage": baselines.least_leakage,
    "greedy_scheduler": baselines.greedy_scheduler,
}


def check_beamformers(batch, V, tolerance=1e-5):
    V = np.asarray(V)
    for beams, link in zip(V, batch.links, strict=True):
        assert_feasible(beams, link)
    assert not V[ZERO].any()
    for row in (NO_CHANNEL, NO_WEIGHT):
        first, *others = np.split(V[row], USERS, -1)
        assert not first.any()
        assert np.any(others)
    plain, disguised = (
        mean_rates(batch.channel[row], V[row], batch.links[row]) for row in (PLAIN, DISGUISED)
    )
    assert plain.sum() > 1
    assert_allclose(disguised[::-1], plain, atol=tolerance)


def eagerly(function):
    return function


def check_with_gradient(batch, model, run=eagerly):
    channel = tf.constant(batch.channel)
    probe = reference.channels(*batch.channel.shape[1:-1], channel.shape[-2], seed=3)

    @run
    def solve():
        with tf.GradientTape() as tape:
            tape.watch(channel)
            V = model({"channel": channel} | batch.arrays)
            # The power that each user's beams send in some directions, which no basis changes.
            sent = tf.reshape(probe @ V, [V.shape[0], -1, USERS, V.shape[-1] // USERS])
            powers = tf.math.real(sent * tf.math.conj(sent))
            values = tf.einsum("nlka,k->n", powers, np.r_[1.0, -2, 3])
        return V, values, tape.gradient(values, channel)

    V, values, gradient = solve()
    check_beamformers(batch, V)
    assert np.isfinite(gradient).all()
    slope = (values[AHEAD] - values[BEHIND]) / (2 * STEP)
    assert abs(slope) > 1e-3
    assert_allclose(np.vdot(gradient[PLAIN], batch.direction).real, slope, rtol=1e-4)


def kinds(quick):
    return [pytest.param(x, marks=() if x in quick else pytest.mark.slow) for x in KINDS]


def test_each_objective_meets_each_effort():
    assert all(len(set(x)) == 3 for x in (*EFFORTS.values(), *zip(*EFFORTS.values(), strict=True)))


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", kinds(quick=["paper", "null bands, a short last group"]))
def test_the_pretrained_model(kind, objective):
    effort = EFFORTS[kind][OBJECTIVES.index(objective)]
    # All bands share one error, so the quantile of a user's rate depends on their relative phases.
    batch = batch_of(KINDS[kind], turns_each_band=objective != "max_min")
    options = {"objective": objective, "dtype": "float64"}
    model = dufp.AdaptiveBeamformer.pretrained(effort, **options, **KINDS[kind].link)
    # "best" runs a hundred iterations or more, which a graph traces once.
    run = tf.function(autograph=False) if effort == "best" else eagerly
    if effort != "best" or kind == "one band, few streams":
        check_with_gradient(batch, model, run)
    else:
        check_beamformers(batch, run(lambda: model({"channel": batch.channel} | batch.arrays))())


@pytest.mark.parametrize("kind", kinds(quick=["paper", "two cells", "fewer bands than a group"]))
@pytest.mark.parametrize("name", STACKS)
def test_the_stacks_of_layers(name, kind):
    check_with_gradient(batch_of(KINDS[kind]), STACKS[name](**KINDS[kind].link, dtype="float64"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "null bands, a short last group") for name in BASELINES]
    + [(name, "all keywords of a carrier") for name in ("extrapolated_wmmse", "greedy_scheduler")],
)
def test_the_compiled_baselines(name, kind):
    batch = batch_of(KINDS[kind])
    V = BASELINES[name](batch.channel, **KINDS[kind].link | batch.arrays)
    # Two of them compute in float32.
    check_beamformers(batch, V, tolerance=2e-3)
