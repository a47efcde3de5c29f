import numpy as np
import pytest
from files_support import load_as_advised, random_channels, refusal
from numpy.testing import assert_array_equal

from keras_dufp.files import Layout, load_channels, read_channel_file, save_beamformers

H = random_channels(5, 7, 4, 3)


@pytest.mark.parametrize(
    ("layout", "stored", "written"),
    [
        ("paper", "ablk", "ablk"),
        ("Sionna", "abkl*", "ablk"),
        ("matlab", "klab*", "lkab"),
        ("K,...,L:plain", "kabl*", "labk"),
        ("n k l n:Hermitian", "aklb", "alkb"),
        (Layout("n,L,...,K", "hermitian"), "albk", "albk"),
    ],
)
def test_axes_and_conjugation(tmp_path, layout, stored, written):
    values = np.einsum(f"ablk->{stored[:4]}", H.conj() if "*" in stored else H)
    np.save(tmp_path / "h.npy", values)
    assert_array_equal(load_channels(tmp_path / "h.npy", layout), H)
    save_beamformers(tmp_path / "v.npy", H, layout)
    assert_array_equal(np.load(tmp_path / "v.npy"), np.einsum(f"ablk->{written}", H))


def test_string_form_is_canonical():
    assert str(Layout("k, l ...", "plain")) == "K,L,...:plain"
    assert Layout("k l", "plain") == Layout("K,L", "plain")


@pytest.mark.parametrize(
    "layout",
    [
        None,
        "auto",
        "K,L",
        "L,L:plain",
        "L,K,x:plain",
        "...,L,K,...:plain",
        "L,K:",
        "ri,ri,L,K:plain",
    ],
)
def test_invalid_layouts_are_refused(layout):
    with pytest.raises(ValueError, match=r"layout.*received"):
        load_channels("unread.npy", layout)


def test_one_matrix_gains_a_batch_axis(tmp_path):
    np.save(tmp_path / "one.npy", H[0, 0])
    np.save(tmp_path / "batch.npy", H[0, :1])
    one, batch = (read_channel_file(tmp_path / name, "paper") for name in ("one.npy", "batch.npy"))
    assert (one.single, batch.single, one.key) == (True, False, None)
    assert one.channels.shape == batch.channels.shape == (1, 4, 3)


@pytest.mark.parametrize(
    ("shape", "layout", "cause"),
    [
        ((), "paper", "does not fit"),
        ((4,), "paper", "does not fit"),
        ((2, 3, 4, 5), "n,L,K:plain", "does not fit"),
        ((0, 4, 3), "paper", "empty"),
        ((2, 4, 3), "ri,L,K:plain", "real array"),
    ],
)
def test_wrong_shapes_are_refused(tmp_path, shape, layout, cause):
    np.save(tmp_path / "h.npy", np.ones(shape, complex))
    message = refusal(tmp_path / "h.npy", layout)
    assert cause in message
    assert str(shape) in message


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (complex(0, np.inf), "infinite")])
def test_non_finite_entry_is_located_in_the_files_order(tmp_path, value, name):
    values = H[0].copy()
    values[6, 1, 2] = value
    np.save(tmp_path / "h.npy", values)
    message = refusal(tmp_path / "h.npy", "matlab")
    assert name in message
    assert "(6, 1, 2)" in message


@pytest.mark.parametrize("first", [H.real, abs(H)])
def test_trailing_axis_of_two_needs_its_parts_named(tmp_path, first):
    stored = np.stack([first, H.imag], -1)
    np.save(path := tmp_path / "h.npy", stored)
    assert_array_equal(load_as_advised(path, choose={"parts": "real-imag"}), first + 1j * H.imag)
    assert_array_equal(load_as_advised(path, choose={"parts": "real"}), stored)


@pytest.mark.parametrize(
    ("channels", "axis", "advice"),
    [(H[0, :1], 1, "n,ri,L,K"), (H[0], 0, "ri,n,L,K"), (H[0, 0], 2, "L,K,ri")],
)
def test_ambiguous_real_array_is_refused_with_a_layout_that_works(tmp_path, channels, axis, advice):
    np.save(tmp_path / "h.npy", np.stack([channels.real, channels.imag], axis))
    assert f"'{advice}:hermitian'" in refusal(tmp_path / "h.npy")
    loaded = load_channels(tmp_path / "h.npy", f"{advice}:hermitian")
    assert_array_equal(loaded, channels.reshape(-1, 4, 3))


@pytest.mark.parametrize("shape", [(5, 7, 4, 3), (35, 4, 3), (1, 3, 3)])
def test_real_channels_may_have_lost_their_imaginary_parts(tmp_path, shape):
    np.save(path := tmp_path / "h.npy", real := np.resize(H.real, shape))
    assert "imaginary parts were lost" in refusal(path)
    assert_array_equal(load_as_advised(path, choose={"parts": "real"}), real)
