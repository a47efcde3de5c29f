"""Which of the shipped layers run, and that earlier runs of `train` keep theirs."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.batching.padding import padded_users
from keras_dufp.solvers.strategy import needed_layers
from keras_dufp_cli.checkpoint import Checkpoint
from keras_dufp_cli.main import main
from programs import ROOT


@pytest.mark.parametrize(("size", "first"), [((64, 8), 1), ((64, 9), 0), ((63, 2), 0)])
def test_the_first_layers_are_skipped_only_with_ample_antennas(size, first, tmp_path):
    H, rng = reference.channels(2, *size).astype("complex64"), np.random.default_rng(0)
    model = dufp.AdaptiveBeamformer(3, 4, skips_layers=True)
    model.set_weights([0.3 * rng.normal(size=x.shape) for x in model.get_weights()])
    plain = dufp.AdaptiveBeamformer(3 - first, 4)
    plain.set_weights([x[first:] for x in model.get_weights()])
    model.save(tmp_path / "m.keras")
    assert_allclose(keras.saving.load_model(tmp_path / "m.keras")(H), plain(H), atol=1e-6)


def test_the_default_skips_as_a_model_and_as_a_layer_and_loses_next_to_nothing():
    H = dufp.channels.correlated(16, 64, 8, 4.0, seed=0)
    short, full = (
        dufp.AdaptiveBeamformer.pretrained(**x)(H).numpy() for x in ({}, {"skips_layers": False})
    )
    assert_allclose(dufp.Beamform()(H), short, atol=1e-5)
    assert abs(short - full).max() > 1e-4
    rates = [dufp.robust_wsr(H, V).mean() for V in (short, full)]
    assert rates[0] > 0.999 * rates[1]


def test_idle_users_never_change_the_layers():
    for antennas, users in np.ndindex(130, 34):
        padded = padded_users(antennas + 1, users + 1)
        assert padded >= users + 1
        assert needed_layers(8, antennas + 1, padded) == needed_layers(8, antennas + 1, users + 1)


@pytest.mark.parametrize(
    ("flags", "digest"),
    [
        ("", "f38969249041826b4f30358de37caf559a7c4d384cbadb093eac99710be6490e"),
        (
            "--effort fast --antenna-power 1",
            "e143ca9b51e6a476396f910125394998423e4539da29ba793da97eca41994658",
        ),
    ],
)
def test_a_run_of_format_2_goes_on_with_its_own_model(flags, digest, tmp_path, monkeypatch):
    """The digests, of the settings and the first weights, are those that format 2 stored."""

    class Restored(BaseException):
        pass

    def restore(self, restore=Checkpoint.restore):
        values = [x.numpy() for x in self._variables]
        np.savez("run.npz", *values, version=2, run=digest)
        restore(self)
        raise Restored

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Checkpoint, "restore", restore)
    np.savez("run.npz", version=2)
    channels = str(ROOT / "tests/fixtures/format_2/h.npy")
    with pytest.raises(Restored):
        main(
            [
                "train",
                channels,
                *f"--layout paper --checkpoint run.npz --out m.keras {flags}".split(),
            ]
        )


def test_stopping_early_loses_next_to_nothing_and_minds_each_channel_alone():
    H = reference.channels(4, 32, 8).astype("complex64")
    H[2:, :, 1] = H[2:, :, 0] + 0.2 * H[2:, :, 1]
    stopping, whole = (dufp.AdaptiveBeamformer.pretrained(skips_layers=x) for x in (True, False))
    V, expected = stopping(H).numpy(), whole(H).numpy()
    assert abs(V[:2] - expected[:2]).max() > 1e-4
    assert (reference.wsr(H, V) > 0.999 * reference.wsr(H, expected)).all()
    assert_allclose(V[2:], expected[2:], atol=1e-4)
    assert_allclose(stopping(H[:2]), V[:2], atol=1e-4)
