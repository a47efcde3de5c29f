"""What the command refuses to guess about a file, it reads with a flag that the refusal names."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference

H = reference.channels(1, 4, 3).astype(complex)
WHOLE = np.array([[[1.812 + 5j, 7 - 2j, 3 + 1j]] * 4])
SOLVE = "--method matched-filter --draws 20 --out V.npz"


def cell(items):
    cells = np.empty(len(items), object)
    cells[:] = list(items)
    return cells


def save_hdf5(name):
    with h5py.File(name, "w") as file:
        file["H"] = H.conj()


def save_text(name):
    Path(name).write_text("I1;Q1;I2;Q2;I3;Q3\n" + "1.812;5;7;-2;3;1\n" * 4)


WRITERS = {
    "real.npy": lambda name: np.save(name, H.real),
    "pair.npy": lambda name: np.save(name, np.stack([abs(H), np.angle(H)], -1)),
    "db.npz": lambda name: np.savez(name, H_mag=20 * np.log10(abs(H)), H_phase=np.angle(H)),
    "cells.mat": lambda name: scipy.io.savemat(name, {"H": cell(H[0].T[..., None])}),
    "plain.h5": save_hdf5,
    "snr.txt": lambda name: np.savetxt(name, np.c_[H[0], [20, 9, 12, 7]]),
    "snr_row.txt": lambda name: np.savetxt(name, np.r_[[[20, 9, 12]], H[0]]),
    "points.csv": save_text,
}


@pytest.mark.parametrize(
    ("name", "layout", "flag", "channels"),
    [
        ("real.npy", "paper", "--parts real", H.real),
        ("pair.npy", "paper", "--parts amplitude-radians", H),
        ("db.npz", "paper", "--parts db-radians", H),
        ("cells.mat", "paper", "--cells users", H),
        ("plain.h5", "matlab", "--layout ...,L,K:plain", H),
        ("snr.txt", "paper", "--columns 1-3", H),
        ("snr_row.txt", "paper", "--header 1", H),
        ("points.csv", "paper", "--decimal .", WHOLE),
    ],
)
def test_the_flag_in_a_refusal_reads_the_file(run, name, layout, flag, channels):
    WRITERS[name](name)
    command = f"solve {name} --layout {layout} {SOLVE}"
    assert f"({flag})" in run(command, succeeds=False)
    assert not Path("V.npz").exists()
    run(command, *shlex.split(flag))
    with np.load("V.npz") as saved:
        expected = dufp.baselines.matched_filter(channels.astype("complex64"))
        assert_allclose(saved["V"].reshape(H.shape), expected, atol=1e-5)


def test_cells_may_be_meant_for_the_covariance_alone(run):
    np.save("two.npy", channels := reference.channels(2, 4, 3))
    C = np.array([[0.1, 0.2, 0.3], [0.6, 0.5, 0.4]])[..., None, None] * np.eye(4)
    scipy.io.savemat("C.mat", {"C": cell(C.swapaxes(0, 1))})
    command = "solve two.npy --layout paper --method error-aware-rzf --draws 20 --out V.npy"
    assert "leave out cells" in run(f"{command} --cells users", succeeds=False)
    assert "--cells users" in run(f"{command} --error-covariance C.mat", succeeds=False)
    run(f"{command} --error-covariance C.mat --cells users")
    expected = dufp.baselines.rzf(channels, error_covariance=C.astype("complex64"))
    assert_allclose(np.load("V.npy"), expected, atol=1e-5)


def test_hundreds_of_users_are_a_pool_or_one_cell(run):
    np.save("many.npy", reference.channels(2, 257))
    command = f"solve many.npy --layout paper {SOLVE}"
    said = run(command, succeeds=False)
    assert "--group-size" in said and "--one-cell" in said
    assert "contradict" in run(f"{command} --one-cell --group-size 2", succeeds=False)
    run(f"{command} --one-cell")
    with np.load("V.npz") as saved:
        assert saved["V"].shape == (2, 257)
