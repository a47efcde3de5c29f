"""Feasibility, invariances and ascent, on cells that Hypothesis chooses."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import baselines

UIDUFP = dufp.UIDUFP(2, 2)
METHODS = {
    "beamform": dufp.beamform,
    "uidufp": lambda H, **link: dufp.beamform(H, **link, model=UIDUFP),
    "wmmse": baselines.wmmse,
    "rzf": baselines.rzf,
}
every_method = pytest.mark.parametrize("solve", METHODS.values(), ids=METHODS)
few = settings(max_examples=25)


@st.composite
def cells(draw, greatest_snr_db):
    antennas, users = draw(st.sampled_from([(4, 4), (3, 7)]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    snr_db = draw(st.floats(-10, greatest_snr_db))
    gains = 10 ** ((snr_db - rng.uniform(0, draw(st.floats(0, 25)), users)) / 10)
    link = {
        "power": 1.0,
        "noise": rng.uniform(0.5, 2, users),
        "error_variance": gains * 10 ** draw(st.floats(-3, -0.5)),
        "weights": rng.uniform(0.1, 2, users),
    }
    return reference.channels(4, antennas, users, seed=rng) * np.sqrt(gains), link, rng


def rates(solve, H, link):
    return reference.wsr(H, solve(H, **link), link["noise"], link["weights"])


@every_method
@few
@given(cells(80))
def test_the_power_limit_holds(solve, cell):
    H, link, _ = cell
    assert (reference.power(solve(H, **link)) <= 1 + 1e-5).all()


def permute_users(H, link, rng):
    order = rng.permutation(H.shape[-1])
    return H[..., order], link | {name: link[name][order] for name in link if name != "power"}


def rotate_phases(H, link, rng):
    return H * np.exp(2j * np.pi * rng.random(H.shape[-1])), link


def rotate_antennas(H, link, rng):
    return scipy.stats.unitary_group.rvs(H.shape[-2], random_state=rng) @ H, link


def change_units(H, link, rng):
    gain, power = 10 ** rng.uniform(-16, 2), 10 ** rng.uniform(-3, 5)
    scaled = {
        "noise": link["noise"] * gain * power,
        "error_variance": link["error_variance"] * gain,
    }
    return H * np.sqrt(gain), link | scaled | {"power": power}


@every_method
@pytest.mark.parametrize("change", [permute_users, rotate_phases, rotate_antennas, change_units])
@few
@given(cells(25))
def test_the_rates_are_invariant(solve, change, cell):
    H, link, _ = cell
    assert_allclose(rates(solve, *change(*cell)), rates(solve, H, link), rtol=2e-3)


@few
@given(cells(60))
def test_wmmse_never_descends(cell):
    H, link, _ = cell
    link["error_variance"] = 0.0
    path = [rates(baselines.wmmse, H, link | {"iterations": count}) for count in range(8)]
    assert np.diff(path, axis=0).min() > -1e-9
    assert (path[-1] > path[0]).all()
