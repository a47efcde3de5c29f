"""The adaptive model and its shipped weights."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp import baselines
from keras_dufp.solvers.shipped import WEIGHTS_FILES


@pytest.mark.parametrize("size", [(4, 4), (10, 5), (2, 3)])
def test_untrained_layers_are_error_aware_wmmse_at_full_power(size):
    H, ramp = reference.channels(*size), np.linspace(0.5, 2, size[1])
    link = {"noise": 1.0, "weights": ramp, "error_variance": 0.05 * ramp}
    model = dufp.AdaptiveBeamformer(3, **link, dtype="float64")
    V = reference.rzf(H, 10, size[1] * (0.1 + link["error_variance"]))
    for _ in range(3):
        _, u, A, B = reference.quadratic(H, V, **link)
        # With the limit active, the multiplier is known in closed form.
        V = np.linalg.solve(A + np.sum(abs(u) ** 2) / 10 * np.eye(size[0]), B)
        V *= np.sqrt(10 / reference.power(V))
    assert_allclose(model(H[None])[0], V, atol=1e-7)


@pytest.mark.parametrize(("variance", "ratio"), [(0.01, 0.999), (0.05, 1.007), (0.17, 1.048)])
def test_it_beats_100_wmmse_iterations_in_the_papers_setting(variance, ratio):
    H = dufp.channels.rayleigh(640, 4, 4, seed=7)
    candidates = dufp.beamform(H, error_variance=variance), baselines.wmmse(H, iterations=100)
    ours, theirs = (dufp.robust_wsr(H, V, variance).mean() for V in candidates)
    assert ours > ratio * theirs


@pytest.mark.slow
@pytest.mark.parametrize("size", [(16, 6), (3, 7)])
def test_it_matches_error_aware_wmmse_in_a_cell_with_path_loss(size):
    rng = np.random.default_rng(3)
    gains = 1e-14 * dufp.channels.large_scale_gains(48, size[1], seed=rng)
    H = dufp.channels.correlated(48, *size, rician_factor=1, seed=rng) * np.sqrt(gains)[:, None]
    link = {
        "noise": 6e-13,
        "error_variance": 0.03 * gains,
        "weights": rng.uniform(0.2, 2, gains.shape),
    }
    rival = baselines.wmmse(H, 25.0, iterations=100, start="rzf", **link)
    ours, theirs = (
        dufp.robust_wsr(H, V, **link).mean() for V in (dufp.beamform(H, 25.0, **link), rival)
    )
    assert ours > 0.995 * theirs


@pytest.mark.parametrize("by_weight", [True, False])
def test_a_user_who_is_off_gets_nothing_and_changes_nothing(by_weight):
    H = reference.channels(8, 4, 4)
    on = np.array([1, 0, 1, 1])
    V = dufp.beamform(H, weights=on) if by_weight else dufp.beamform(H * on)
    assert not V[..., 1].any()
    assert_allclose(V[..., on == 1], dufp.beamform(H[..., on == 1]), atol=2e-3)


def test_leading_axes_types_and_per_channel_parameters():
    H, power = reference.channels(2, 3, 4, 4), np.array([[1.0], [100.0]])
    V = dufp.beamform(H, power)
    assert isinstance(V, np.ndarray)
    assert V.dtype == H.dtype
    assert_allclose(reference.power(V), np.broadcast_to(power, (2, 3)), rtol=1e-5)
    single = dufp.beamform(tf.constant(H[1, 2], tf.complex64), 100.0)
    assert single.dtype == tf.complex64
    assert_allclose(single, V[1, 2], atol=1e-3)


@pytest.mark.slow
def test_new_batches_and_parameters_neither_trace_nor_compile_again(monkeypatch):
    H = reference.channels(500, 4, 4)
    expected = dufp.beamform(H)
    dufp.compile_ahead(4, 4, [1, 2], H.dtype)
    # XLA compiles for each traced function and shape, and the shapes are fixed when tracing.
    monkeypatch.setattr(dufp.AdaptiveBeamformer, "unfold", None)
    for count in (1, 3, 17, 53, 209, 499):
        V = dufp.beamform(H[:count], power=10.0 * count, noise=[count] * 4)
        assert_allclose(V / np.sqrt(count), expected[:count], atol=5e-3)


@pytest.mark.slow
def test_fine_tuning_improves_a_copy_and_leaves_the_shipped_model_alone(tmp_path):
    H = dufp.channels.rayleigh(16, 4, 4, seed=0)
    before = dufp.beamform(H)
    # The model is told of no errors, so it must learn that there are some.
    errors = dufp.CovarianceError(0.3 * np.eye(4))
    model = dufp.AdaptiveBeamformer.pretrained(
        error_variance=0.0, error_model=errors, num_draws=100, seed=0
    )
    model.compile(keras.optimizers.Adam(1e-3))
    scores = model.fit(H, batch_size=16, epochs=60, verbose=0).history["robust_wsr"]
    assert np.mean(scores[-10:]) > np.mean(scores[:3]) + 0.15
    assert np.array_equal(dufp.beamform(H), before)
    model.save(tmp_path / "m.keras")
    assert np.array_equal(keras.saving.load_model(tmp_path / "m.keras")(H), model(H))


@pytest.mark.slow
def test_the_gradient_of_beamform_matches_finite_differences():
    H, direction, probe = reference.channels(3, 2, 2, 2)
    model, channel = dufp.UIDUFP(2, 1, dtype="float64"), tf.constant(H)

    def objective(H):
        return tf.reduce_sum(tf.math.real(dufp.beamform(H, model=model) * probe))

    with tf.GradientTape() as tape:
        tape.watch(channel)
        value = objective(channel)
    actual = np.vdot(tape.gradient(value, channel), direction).real
    assert_allclose(actual, reference.slope(objective, H, direction), rtol=1e-5)


def test_the_weights_are_small():
    assert sum(len(file.read_bytes()) for file in WEIGHTS_FILES.values()) < 1e6
