"""Receive antennas, sites, and users in cells."""

import numpy as np
import pytest
from files_support import (
    cell,
    load_and_warnings,
    load_as_advised,
    load_quietly,
    random_channels,
    refusal,
    struct_array,
)
from numpy.testing import assert_allclose, assert_array_equal

from keras_dufp.files import Layout, read_channel_file, save_beamformers

# Batch, sites, antennas, users, receive antennas. G is H as y = G V x has it.
G = random_channels(6, 3, 5, 4, 2)
H = G.conj().reshape(6, 15, 8)
V = random_channels(6, 15, 8, seed=1)
GAINS = (H.conj().swapaxes(1, 2) @ V).reshape(6, 4, 2, 4, 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.npy"


@pytest.mark.parametrize(
    ("axes", "stored", "written"),
    [
        ("Nr,L,K,S,n", "alksb", "lcjsb"),
        ("...,K,Nr,S,L", "bkasl", "bjlsc"),
        ("S,L,n,K,nr", "slbka", "slbjc"),
    ],
)
def test_beamformers_multiply_the_stored_channels(path, axes, stored, written):
    values = np.einsum(f"bslka->{stored}", G)
    np.save(path, values)
    file = read_channel_file(path, f"{axes}:plain")
    assert (file.user_antennas, file.sites, file.single) == (2, 3, False)
    assert_array_equal(file.channels, H)
    save_beamformers(path, V, f"{axes}:plain", user_antennas=2, sites=3, overwrite=True)
    assert_allclose(np.einsum(f"{stored},{written}->bkajc", values, np.load(path)), GAINS)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [({"sites": 3}, "user_antennas="), ({"sites": 2, "user_antennas": 2}, "sites must")],
)
def test_sizes_must_be_given_and_divide(path, sizes, cause):
    with pytest.raises(ValueError, match=cause):
        save_beamformers(path, V, "Nr,L,K,S,n:plain", **sizes)
    assert not path.exists()


@pytest.mark.parametrize("axes", ["N,L,K", "N,...,L,K", "N,n,L,K", "K,L,N,N", "N L K ri"])
def test_capital_n_is_a_batch_axis(axes, recwarn):
    assert Layout(axes, "plain").axes == axes.replace("N", "n").replace(" ", ",")
    assert not recwarn


def test_sionna_ofdm(path):
    h = np.einsum("btfslka->bkasltf", G.reshape(1, 2, 3, 3, 5, 4, 2))
    np.save(path, h)
    assert_array_equal(load_quietly(path, "sionna-ofdm"), H.reshape(1, 2, 3, 15, 8))
    assert load_as_advised(path, "sionna", choose={"layout": "sionna-ofdm"}).shape[-2:] == (15, 8)
    assert_array_equal(
        load_as_advised(path, "sionna", choose={"layout": "...,K,L:plain"}),
        h.conj().swapaxes(-2, -1),
    )

    save_beamformers(path, V.reshape(1, 2, 3, 15, 8), "sionna-ofdm", sites=3, overwrite=True)
    # Sionna's g: [batch, tx, symbols, subcarriers, tx antennas, streams].
    gains = np.einsum("bkasltf,bstflj->btfkaj", h, np.load(path))
    assert_allclose(gains.reshape(GAINS.shape), GAINS)


def test_sionnas_ray_tracer_has_no_batch_axis(path):
    np.save(path, np.einsum("tfslka->kasltf", G.reshape(2, 3, 3, 5, 4, 2)))
    loaded = load_as_advised(path, "sionna", choose={"layout": "K,Nr,S,L,n,n:plain"})
    assert_array_equal(loaded, H.reshape(2, 3, 15, 8))


@pytest.mark.parametrize(
    ("axes", "stored"), [("...,L,K", "btflk"), ("L,K,...", "lkbtf"), ("K,L,F,T,...", "klftb")]
)
def test_soundings_keep_their_axes_in_order(path, axes, stored):
    np.save(path, np.einsum(f"btflk->{stored}", G))
    assert_array_equal(load_quietly(path, f"{axes}:hermitian"), G)


def pages(site, user):
    return G[:, site, :, user].transpose(2, 1, 0)


def deepmimo(sites):
    users = [[{"channel": pages(s, k), "loc": np.ones(3)} for k in range(4)] for s in sites]
    return cell([{"user": cell(of_site)} for of_site in users])


def test_users_in_cells(mat_file):
    path = mat_file(dataset=deepmimo([0]))
    assert_array_equal(load_as_advised(path, "matlab", choose={"cells": "users"}), H[:, :5])
    assert load_as_advised(path, "matlab", choose={"cells": "channels"}).shape == (4, 6, 5, 2)
    for layout in ("matlab", "K,Nr,L,n:plain"):
        file = read_channel_file(path, layout, cells="users")
        assert (file.user_antennas, file.sites) == (2, None)
        assert_array_equal(file.channels, H[:, :5])


def test_sites_and_users_in_nested_cells_or_a_grid(mat_file):
    path = mat_file(dataset=deepmimo(range(3)))
    assert_array_equal(load_quietly(path, "matlab", cells="sites,users"), H)
    assert "shape (3, 4)" in refusal(path, "matlab", cells="users")
    links = struct_array(coeff=[pages(s, k) for s in range(3) for k in range(4)])
    path = mat_file(c=links.reshape((4, 3), order="F"))
    assert_array_equal(load_quietly(path, "matlab", cells="users,sites"), H)


def test_one_vector_for_each_user(mat_file):
    path = mat_file(h=cell([H[0, :, k : k + 1] for k in range(8)]))
    assert "--cells users" in refusal(path)
    assert_array_equal(load_quietly(path, cells="users"), H[:1])
    for layout, shape in (("L,K,...:plain", (1, 15, 8)), ("K,Nr,L,...:plain", (1, 1, 120))):
        loaded = load_as_advised(path, "matlab", cells="users", choose={"layout": layout})
        assert loaded.shape == shape
    assert "not in a cell" in refusal(mat_file(H=H), cells="users")


def test_parts_within_cells_get_a_layout_that_works(mat_file):
    path = mat_file(C=cell([np.stack([h.real, h.imag], -1) for h in H]))
    layout = {"layout": "n,L,K,ri:hermitian"}
    assert_array_equal(load_as_advised(path, cells="channels", choose=layout), H)


def test_users_without_a_channel(path):
    channels = H.copy()
    channels[0, :, :3] = 0
    np.save(path, channels)
    file = read_channel_file(path, "paper")
    assert (file.count_users_without_channel(), file.count_users_without_channel(2)) == (3, 1)
    load_quietly(path)
    np.save(path, 0 * H)
    assert "no user has a channel" in load_and_warnings(path)[1]
