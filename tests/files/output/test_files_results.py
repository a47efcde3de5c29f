"""What stands in a result file beside the users' own beams."""

import h5py
import numpy as np
import pytest
import scipy.io
from files_support import random_channels
from numpy.testing import assert_array_equal

from keras_dufp.files import save_results

# Two batch axes, two sites of two antennas, and two users and a common stream.
V = random_channels(5, 6, 4, 3)
SHORTFALL = np.arange(30).reshape(5, 6) / 30


def read(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)
    with h5py.File(path) if path.suffix == ".h5" else np.load(path) as file:
        return {name: file[name][()] for name in file}


@pytest.mark.filterwarnings("ignore:.*h5read")
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    ("layout", "axes", "batch"),
    [
        ("paper", "a b sl k", "ab"),
        ("sionna", "a b sl k", "ab"),
        ("matlab", "sl k a b", "ab"),
        ("K*ri,L,F,n:plain", "sl k b a", "ba"),
        ("Nr,L,K,S,n,n:plain", "l r k s a b", "ab"),
    ],
)
def test_a_common_stream_and_a_shortfall_follow_the_layout(tmp_path, suffix, layout, axes, batch):
    path, more = tmp_path / f"V{suffix}", {"per_channel": {"shortfall": SHORTFALL}}
    save_results(path, layout, beamformers=V, user_antennas=1, sites=2, **more)
    sizes = {"a": 5, "b": 6, "s": 2, "l": 2, "sl": 4, "k": 3, "r": 1}
    order = axes.replace(" ", "") + "r" * ("r" not in axes)
    expected = np.einsum(f"abslkr->{order}", V.reshape(5, 6, 2, 2, 3, 1))
    assert_array_equal(read(path)["V"], expected.reshape([sizes[x] for x in axes.split()]))
    assert_array_equal(read(path)["shortfall"], np.einsum(f"ab->{batch}", SHORTFALL))


def test_sionnas_precoders_end_in_the_common_stream(tmp_path):
    path = tmp_path / "V.npy"
    save_results(path, "sionna-ofdm", beamformers=V[None], user_antennas=1, sites=1)
    assert_array_equal(np.load(path), V[None, None])


@pytest.mark.parametrize(("suffix", "shape"), [(".npz", ()), (".h5", ()), (".mat", (1, 1))])
def test_one_channel_has_one_shortfall(tmp_path, suffix, shape):
    path = tmp_path / f"V{suffix}"
    save_results(path, "paper", beamformers=V[0, 0], per_channel={"shortfall": 0.25})
    assert_array_equal(read(path)["shortfall"], np.full(shape, 0.25), strict=True)


def test_a_carrier_has_one_shortfall(tmp_path):
    path, more = tmp_path / "V.npz", {"per_channel": {"shortfall": SHORTFALL[:, 0]}}
    save_results(path, "F,L,K,n:plain", beamformers=V, per_carrier=True, **more)
    assert_array_equal(read(path)["shortfall"], SHORTFALL[:, 0])
