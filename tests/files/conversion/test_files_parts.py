import numpy as np
import pytest
from files_support import (
    advice,
    load_as_advised,
    load_quietly,
    random_channels,
    refusal,
)
from numpy.testing import assert_allclose, assert_array_equal

from keras_dufp.files import load_channels

H = random_channels(5, 4, 3)
LINEAR, DB, RADIANS, DEGREES = abs(H), 20 * np.log10(abs(H)), np.angle(H), np.angle(H, deg=True)
POLAR = {
    "amplitude-radians": (LINEAR, RADIANS),
    "amplitude-degrees": (LINEAR, DEGREES),
    "db-radians": (DB, RADIANS),
    "db-degrees": (DB, DEGREES),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.npz"


@pytest.mark.parametrize("parts", POLAR)
def test_amplitude_and_phase_on_an_axis(path, parts):
    np.savez(path, np.stack(POLAR[parts], -1))
    assert_allclose(load_quietly(path, parts=parts), H)
    assert_allclose(load_quietly(path, "n,L,K,ri:plain", parts=parts), H.conj())
    assert "say what its last axis holds" in refusal(path)


@pytest.mark.parametrize("parts", POLAR)
@pytest.mark.parametrize("names", [("H_amp", "H_phase"), ("magnitude", "angle"), ("absH", "argH")])
def test_units_of_a_named_pair_are_never_guessed(path, parts, names):
    np.savez(path, snr=3.0, **dict(zip(names, POLAR[parts], strict=True)))
    assert_allclose(load_as_advised(path, choose={"parts": parts}), H)
    for key in (None, names[0], "+".join(names)):
        assert_allclose(load_quietly(path, key=key, parts=parts), H)


@pytest.mark.parametrize(
    ("variables", "choices"),
    [
        ({"H_mag": DB + 100, "H_phase_rad": RADIANS}, ["db-radians", "amplitude-radians"]),
        ({"H_dB": DB + 100, "H_phase": RADIANS + 8 * np.pi}, ["db-radians", "db-degrees"]),
    ],
)
def test_one_named_unit_leaves_two_choices(path, variables, choices):
    np.savez(path, **variables)
    assert {each["parts"] for each in advice(refusal(path))} == set(choices)
    assert_allclose(load_quietly(path, parts=choices[0]), 1e5 * H)


def test_a_complex_neighbour_does_not_hide_a_pair(path):
    np.savez(path, H_dB=DB, H_deg=DEGREES, codebook=H[0])
    assert "several arrays" in refusal(path)
    assert_allclose(load_quietly(path, key="H"), H)


def test_units_in_the_names_need_no_guess(path):
    np.savez(path, H_mag_dB=DB + 100, H_phase_deg=DEGREES)
    assert_allclose(load_quietly(path, key="H"), 1e5 * H)


def test_complex_channels_go_before_a_pair(path):
    np.savez(path, H=H, H_amp=2 * LINEAR, H_phase=RADIANS)
    for key in (None, "H"):
        assert_array_equal(load_quietly(path, key=key), H)
    assert_array_equal(load_quietly(path, key="H_amp", parts="real"), 2 * LINEAR)


def test_any_two_arrays_by_key(path):
    np.savez(path, a=DB, b=DEGREES)
    assert_allclose(load_quietly(path, key="a+b", parts="db-degrees"), H)
    assert "--parts" in refusal(path, key="a+b")


@pytest.mark.parametrize(
    ("layout", "arrange"),
    [
        ("...,L,K*ri", lambda parts: np.moveaxis(parts, 0, -1).reshape(5, 4, 6)),
        ("n,L*ri,K", lambda parts: np.moveaxis(parts, 0, 2).reshape(5, 8, 3)),
        ("n, L, ri * K", lambda parts: np.concatenate(parts, -1)),
    ],
)
def test_parts_that_share_an_axis(path, layout, arrange):
    whole = np.round(1000 * H)
    np.savez(path, arrange(np.array([whole.real, whole.imag], "i2")))
    assert_array_equal(load_quietly(path, f"{layout}:hermitian"), whole)
    assert "*ri" in refusal(path)


@pytest.mark.parametrize(
    ("values", "layout", "parts", "cause"),
    [
        (H.real, "n,L,K*ri:plain", None, "even length"),
        (H, "n,L*ri,K:plain", None, "real array"),
        (H, "paper", "db-degrees", "leave out parts"),
        (H, "paper", "real", "leave out parts"),
        (H.real, "paper", "real-imag", "L*ri"),
        (np.stack([DB, RADIANS], -1), "paper", "amplitude-radians", "--parts db-radians"),
    ],
)
def test_what_does_not_fit_is_refused(path, values, layout, parts, cause):
    np.savez(path, values)
    assert cause in refusal(path, layout, parts=parts)


def test_real_says_that_no_axis_holds_parts(path):
    values = np.arange(1.0, 17).reshape(2, 2, 2, 2)
    np.savez(path, values)
    assert_array_equal(load_quietly(path, parts="real"), values)


@pytest.mark.parametrize(
    "options",
    [{"parts": "polar"}, {"cells": "user"}, {"cells": True}, {"header": -1}, {"columns": "0-2"}],
)
def test_invalid_statements_are_named(options):
    with pytest.raises(ValueError, match=f"--{next(iter(options))}.*received"):
        load_channels("unread.npy", "paper", **options)
