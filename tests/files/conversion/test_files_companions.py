"""Covariances, masks, and files of several results."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from files_support import cell, random_channels
from numpy.testing import assert_allclose, assert_array_equal

from keras_dufp.files import (
    NAMED_ARRAY_SUFFIXES,
    load_channels,
    predicted_layout,
    read_covariance,
    read_mask,
    save_results,
)

ERRORS = random_channels(7, 5, 4, 3)
C = np.einsum("dnlk,dnmk->nklm", ERRORS, ERRORS.conj())
MASK = random_channels(5, 2, 3).real > 0


def test_covariance_of_the_files_own_entries(mat_file, tmp_path):
    stored = np.einsum("dnlk->dkln", ERRORS.conj())
    own = np.einsum("dkln,dkmn->lmkn", stored, stored.conj())
    assert_allclose(read_covariance(mat_file(C=own, H=stored[0]), "matlab"), C)
    users = cell([own[:, :, k] for k in range(3)])
    assert_allclose(read_covariance(mat_file(R=users), "matlab", cells="users"), C)
    with pytest.raises(ValueError, match=r"--cells users.*--cells channels"):
        read_covariance(mat_file(R=users), "matlab")
    channels = cell([own[..., n] for n in range(5)])
    assert_allclose(read_covariance(mat_file(R=channels), "matlab", cells="channels"), C)
    users = cell([own[:, :, k, 0] for k in range(3)])
    assert_allclose(read_covariance(mat_file(R=users), "matlab"), C[0])
    np.save(tmp_path / "c.npy", C)
    assert_array_equal(read_covariance(tmp_path / "c.npy", "paper"), C)
    assert_array_equal(read_covariance(tmp_path / "c.npy", "sionna"), C.conj())
    with pytest.raises(ValueError, match=r"covariances are \[L, L, K, ...\]"):
        read_covariance(tmp_path / "c.npy", "matlab")
    with pytest.raises(ValueError, match="--max-bytes"):
        read_covariance(tmp_path / "c.npy", "paper", max_bytes=100)


def test_logical_mask_with_the_batch_last(mat_file):
    stored = np.moveaxis(MASK, 0, -1)
    for variables in ({"on": stored, "gain": np.ones((2, 3))}, {"s": {"on": stored}}):
        path = mat_file(**variables)
        assert_array_equal(read_mask(path, "matlab"), MASK, strict=True)
    assert read_mask(path, "matlab", batch_shape=(5, 9)).shape == (5, 1, 2, 3)
    with pytest.raises(ValueError, match=r"\(5,\) do not fit"):
        read_mask(path, "matlab", batch_shape=(9, 5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [bool, int, float])
@pytest.mark.parametrize("labels", [False, True])
def test_mask_as_text(tmp_path, dtype, labels):
    mask = np.array([[0, 1], [1, 0]], dtype)
    pd.DataFrame(mask).to_csv(tmp_path / "m.csv", index=labels, header=labels)
    assert_array_equal(read_mask(tmp_path / "m.csv", "matlab"), mask)


def test_a_covariance_with_titles_out_of_order_is_refused(tmp_path):
    table = pd.DataFrame(C[0, 0], columns=["ant3", "ant1", "ant2", "ant4"])
    table.to_csv(path := tmp_path / "c.csv", index=False)
    with pytest.raises(ValueError, match="labels are out of order"):
        read_covariance(path, "paper")
    table.to_csv(path, index=False, header=False)
    assert_array_equal(read_covariance(path, "paper"), C[0, 0])


def test_mask_of_other_numbers_is_refused(tmp_path):
    np.save(tmp_path / "m.npy", [[0, 2]])
    with pytest.raises(ValueError, match="holds 2"):
        read_mask(tmp_path / "m.npy", "paper")


@pytest.mark.filterwarnings("ignore:.*h5read")
@pytest.mark.parametrize("suffix", NAMED_ARRAY_SUFFIXES)
@pytest.mark.parametrize(
    "soundings", ["paper", "matlab", "K,L,F,T,n:plain", "n,n,n,L,K*ri:plain", "K,...,L:plain"]
)
def test_prediction_is_read_back(tmp_path, suffix, soundings):
    path, layout = tmp_path / f"p{suffix}", predicted_layout(soundings)
    channels = ERRORS.swapaxes(0, 1)
    save_results(path, layout, channels=channels, error_covariance=C[:, None])
    assert_array_equal(load_channels(path, layout), channels)
    assert_array_equal(read_covariance(path, layout, batch_shape=(5, 7)), C[:, None])


def test_rates_beside_beamformers(tmp_path):
    V, rates = ERRORS[0], abs(ERRORS[1, :, 0])
    save_results(tmp_path / "v.mat", "matlab", beamformers=V, per_user={"outage_rates": rates})
    saved = scipy.io.loadmat(tmp_path / "v.mat")
    assert_array_equal(saved["V"], np.moveaxis(V, 0, -1))
    assert_array_equal(saved["outage_rates"], rates.T, strict=True)
    for name, values, cause in (("v.npy", rates, "cannot hold"), ("v.h5", rates * np.nan, "NaN")):
        with pytest.raises(ValueError, match=cause):
            save_results(tmp_path / name, "paper", beamformers=V, per_user={"rates": values})
    assert [path.name for path in tmp_path.iterdir()] == ["v.mat"]


@pytest.mark.filterwarnings("ignore:.*h5read")
@pytest.mark.parametrize("suffix", NAMED_ARRAY_SUFFIXES)
@pytest.mark.parametrize("layout", ["paper", "sionna", "matlab"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3, 3), (2, 1, 2, 2, 3, 3, 3)])
def test_our_results_of_any_shape_need_no_argument(tmp_path, suffix, layout, shape):
    X, covariance = random_channels(*shape), random_channels(*shape, shape[-1])
    save_results(path := tmp_path / f"p{suffix}", layout, channels=X, error_covariance=covariance)
    assert_array_equal(load_channels(path, layout).reshape(shape), X)
    assert_array_equal(read_covariance(path, layout), covariance)
    rates = {"outage_rates": abs(X[..., 0, :])}
    save_results(path := tmp_path / f"v{suffix}", layout, beamformers=X, per_user=rates)
    expected = X if layout == "paper" else X.conj().swapaxes(-2, -1)
    assert_array_equal(load_channels(path, layout).reshape(shape), expected)
