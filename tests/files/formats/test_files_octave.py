import shutil
import subprocess

import numpy as np
import pytest
from files_support import refusal
from numpy.testing import assert_allclose

from keras_dufp.files import load_channels, read_mask, save_beamformers

pytestmark = pytest.mark.skipif(shutil.which("octave") is None, reason="needs GNU Octave")

SAVE_CHANNELS = """
randn('state', 1);
H = complex(randn(3, 4, 6), randn(3, 4, 6));
C = squeeze(num2cell(H, [1 2]));
grid = reshape(C, 2, 3);
drops = struct('H', C, 'name', 'drop');
sim = struct('H', H, 'on', true, 'tag', 'abc', 'none', [], 'mask', speye(2), 'range', 1:3);
save -v7 v7.mat H
save -v6 v6.mat H
for name = {'H', 'C', 'grid', 'drops', 'sim'}
  save('-v7', [name{1} '.mat'], name{1});
  save('-hdf5', [name{1} '.h5'], name{1});
end
save -text text.mat H
save -binary binary.mat H
first = H(:, :, 1);
save -v4 v4.mat first
dlmwrite('first.csv', first, 'precision', 17);
flags = struct('H', real(first), 'serving', logical([1 0 1; 0 1 1]));
save -v7 flags.mat flags
save -hdf5 flags.h5 flags
wide = 1e-6 * reshape(H, 3, 12, 2);
save -v7 wide.mat wide
for fixed = [false true]
  fixed_point_format(fixed);
  file = fopen(sprintf('display%d.txt', fixed), 'w');
  fputs(file, evalc('wide'));
  fclose(file);
end
"""
PRINT_RATES = """
load v7.mat
load V.mat
for n = 1:size(H, 3)
  gains = abs(H(:,:,n) * V(:,:,n)) .^ 2;
  signal = diag(gains);
  printf('%.17g ', log2(1 + signal ./ (sum(gains, 2) - signal + 1)));
end
"""


def run_octave(script, directory):
    options = ["--no-gui", "--no-window-system", "--norc", "--no-history"]
    command = ["octave", *options, "--eval", script]
    return subprocess.run(
        command, cwd=directory, check=True, capture_output=True, text=True, timeout=120
    ).stdout


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    directory = tmp_path_factory.mktemp("octave")
    run_octave(SAVE_CHANNELS, directory)
    return directory


@pytest.fixture(scope="module")
def channels(saved):
    return load_channels(saved / "v7.mat", "matlab")


def test_octave_computes_the_same_rates(saved, channels):
    hermitian = channels.conj().swapaxes(-1, -2)
    beamformers = channels @ np.linalg.inv(hermitian @ channels + np.eye(3))
    gains = np.abs(hermitian @ beamformers) ** 2
    signal = np.einsum("nkk->nk", gains)
    rates = np.log2(1 + signal / (gains.sum(-1) - signal + 1))

    save_beamformers(saved / "V.mat", beamformers, "matlab")
    printed = np.array(run_octave(PRINT_RATES, saved).split(), float)
    assert_allclose(printed.reshape(6, 3), rates, rtol=1e-10)


@pytest.mark.parametrize("suffix", [".mat", ".h5"])
def test_containers(saved, channels, suffix):
    for name in ("H", "C", "drops", "sim"):
        assert np.array_equal(
            load_channels(saved / (name + suffix), "matlab", cells="channels"), channels
        )
    grid = load_channels(saved / f"grid{suffix}", "matlab", cells="channels")
    assert np.array_equal(grid, channels.reshape(3, 2, 4, 3).swapaxes(0, 1))


@pytest.mark.parametrize(("name", "count"), [("v6.mat", 6), ("v4.mat", 1), ("first.csv", 1)])
def test_older_formats(saved, channels, name, count):
    assert np.array_equal(load_channels(saved / name, "matlab"), channels[:count])


@pytest.mark.parametrize("name", ["text.mat", "binary.mat"])
def test_octaves_own_formats_are_refused_with_advice(saved, name):
    assert "save -v7" in refusal(saved / name, "matlab")


@pytest.mark.parametrize("name", ["display0.txt", "display1.txt"])
def test_what_octave_displays(saved, name):
    expected = load_channels(saved / "wide.mat", "matlab")
    assert_allclose(load_channels(saved / name, "matlab"), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["flags.mat", "flags.h5"])
def test_logical_field_is_a_mask_and_no_channel(saved, channels, name):
    assert np.array_equal(load_channels(saved / name, "matlab", parts="real"), channels[:1].real)
    assert read_mask(saved / name, "matlab").tolist() == [[True, False, True], [False, True, True]]
