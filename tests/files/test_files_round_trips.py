import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from files_support import save_mat73
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from keras_dufp.files import (
    BEAMFORMER_SUFFIXES,
    Layout,
    load_channels,
    read_channel_file,
    save_beamformers,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*is zero")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)


def complex_arrays(dtypes, max_dims):
    shapes = hnp.array_shapes(min_dims=2, max_dims=max_dims, max_side=3)
    finite = {"allow_nan": False, "allow_infinity": False}
    return hnp.arrays(st.sampled_from(dtypes).map(np.dtype), shapes, elements=finite)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "h.npy": lambda path, variables: np.save(path, variables["H"]),
    "h.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v6.mat": scipy.io.savemat,
    "v73.mat": save_mat73,
    "h.h5": save_hdf5,
}


@seeded
@given(
    complex_arrays(["<c8", ">c8", "<c16", ">c16"], 4),
    st.sampled_from(list(WRITERS)),
    st.sampled_from(["plain", "hermitian"]),
    st.data(),
)
def test_channels_survive_any_format_and_axis_order(channels, name, signal_model, data):
    places = data.draw(st.permutations(range(channels.ndim)))[:2]
    axes = ["n"] * channels.ndim
    axes[places[0]], axes[places[1]] = "L", "K"
    stored = np.moveaxis(channels.conj() if signal_model == "plain" else channels, (-2, -1), places)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, name)
        WRITERS[name](path, {"H": stored, "fc": 3.5e9})
        loaded = load_channels(path, Layout(",".join(axes), signal_model))
    assert loaded.dtype == channels.dtype.newbyteorder("=")
    assert loaded.flags.c_contiguous and loaded.flags.writeable
    assert_array_equal(loaded, channels[None] if channels.ndim == 2 else channels, strict=False)


@pytest.mark.parametrize("name", WRITERS)
def test_one_antenna_and_one_user_are_found_beside_a_scalar(tmp_path, name):
    WRITERS[name](tmp_path / name, {"H": np.array([[1 + 2j]]), "fc": 3.5e9})
    assert load_channels(tmp_path / name, "paper").tolist() == [[[1 + 2j]]]


@seeded
@given(complex_arrays(["c8", "c16"], 4), st.sampled_from(BEAMFORMER_SUFFIXES), st.booleans())
def test_beamformers_survive_any_format(beamformers, suffix, capitals):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "v" + (suffix.upper() if capitals else suffix))
        save_beamformers(path, beamformers, "K,...,L:plain")
        found = read_channel_file(path, "L,...,K:hermitian")
    assert found.key == (None if suffix == ".npy" else "V")
    assert_array_equal(
        found.channels[0] if found.single else found.channels, beamformers, strict=True
    )


@seeded
@given(
    complex_arrays(["c16"], 2),
    st.sampled_from([(",", "."), (" ", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.sampled_from("ij"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_text_keeps_every_digit(matrix, marks, unit, encoding):
    delimiter, decimal = marks
    text = "\n".join(
        delimiter.join(f"{z.real:.17e}{z.imag:+.17e}{unit}".replace(".", decimal) for z in row)
        for row in matrix
    )
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "h.txt")
        path.write_text(text, encoding)
        # A row or a column with no imaginary parts could be other data.
        is_real = matrix.imag == 0
        where = (
            {"header": 0, "columns": "1-"} if is_real.all(0).any() or is_real.all(1).any() else {}
        )
        assert_array_equal(load_channels(path, "paper", **where), matrix[None], strict=True)
