import functools
from functools import partial

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import keras_dufp as dufp
from benchmarks import faults
from keras_dufp.channels import rayleigh
from keras_dufp.prediction import predict_channel


def moving(count, times, bands, antennas, users, doppler=0.2, snr_db=20, user_antennas=1):
    """Noisy soundings of eight plane waves for each user, and the channel that follows them."""
    rng, shape = np.random.default_rng(0), (count, 8, users, user_antennas)

    def waves(size, widest):
        rates = rng.uniform(-widest, widest, shape[:3])
        return np.exp(2j * np.pi * rates[..., None] * np.arange(size))

    paths = rayleigh(count, 8, users * user_antennas, rng).reshape(shape) / np.sqrt(8)
    factors = waves(times + 1, doppler), waves(bands, 0.5), waves(antennas, 0.5)
    H = np.einsum("cpkn,cpkt,cpkf,cpkl->ctflkn", paths, *factors).astype("complex64")
    H = H.reshape(count, times + 1, bands, antennas, -1)
    noise = rayleigh(H[:, :-1].size, 1, 1, rng).reshape(H[:, :-1].shape)
    return H[:, :-1] + noise * 10 ** (-snr_db / 20), H[:, -1]


def power(x):
    return np.mean(abs(x) ** 2)


@pytest.mark.parametrize(
    ("times", "bands", "user_antennas", "share"),
    [(5, 8, 1, 0.1), (5, 8, 2, 0.1), (5, 1, 1, 0.25), (2, 8, 1, 0.25), (2, 1, 1, 0.6)],
)
def test_it_beats_the_last_sounding_and_knows_its_error(times, bands, user_antennas, share):
    soundings, true = moving(12, times, bands, 8, 2, user_antennas=user_antennas)
    H, C = predict_channel(soundings, user_antennas=user_antennas)
    assert (H.shape, C.shape) == (true.shape, (12, 1, 2, 8, 8))
    assert power(H - true) < share * power(soundings[:, -1] - true)
    assert_allclose(C, C.conj().swapaxes(-2, -1), atol=1e-7)
    errors = (H - true).reshape(12, bands, 8, 2, user_antennas).swapaxes(2, 3)
    assert 0.4 < power(np.linalg.solve(np.linalg.cholesky(C), errors)) < 1.2


def test_the_covariance_points_where_the_channel_is_unpredictable():
    steering = np.exp(0.9j * np.arange(8))[:, None]
    fading = rayleigh(5, 16, 1, seed=0)[..., None]
    _, C = predict_channel(fading * steering, error_floor=0)
    along = (steering.conj().T @ C[0, 0] @ steering).real.item() / 8
    assert along > 0.6 * np.trace(C[0, 0]).real


@pytest.mark.parametrize(("times", "bands"), [(2, 1), (2, 8), (5, 1), (5, 8)])
@pytest.mark.parametrize("snr_db", [0, 20, 50])
def test_static_users_are_no_worse_than_their_last_sounding(times, bands, snr_db):
    soundings, true = moving(12, times, bands, 8, 2, doppler=0, snr_db=snr_db)
    assert power(predict_channel(soundings)[0] - true) < power(soundings[:, -1] - true)


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (3, 2, 4, 2), (40, 1, 4, 1)])
def test_a_noiseless_constant_is_kept(shape):
    channel = rayleigh(*shape[1:], seed=0).astype("complex128")
    with pytest.raises(ValueError, match=r"repeat exactly.*`error_floor`"):
        predict_channel(np.broadcast_to(channel, shape))
    H, C = predict_channel(np.broadcast_to(channel, shape), error_floor=0)
    assert H.dtype == C.dtype == np.complex128
    assert_allclose(H, channel, atol=1e-5)
    assert abs(C).max() < 1e-6


def test_users_are_independent_and_have_their_own_units():
    soundings, _ = moving(2, 3, 4, 4, 4)
    soundings[..., 1, :] = 0
    H, C = predict_channel(soundings)
    assert not H[..., 1, :].any()
    scale = np.complex64([1e-8j, 1e6, 0, 1])
    with pytest.warns(UserWarning, match=r"2 of 8 users.*\(0, 2\).*no sounding"):
        scaled_H, scaled_C = predict_channel(soundings * scale)
    assert scaled_H.dtype == scaled_C.dtype == np.complex64
    for k, factor in enumerate(scale):
        assert_allclose(scaled_H[..., k], H[..., k] * factor, atol=1e-4 * abs(factor))
        gain = abs(factor) ** 2
        assert_allclose(scaled_C[:, :, k], C[:, :, k] * gain, atol=1e-4 * gain)


def test_a_batch_of_several_chunks_gives_each_cell_its_own_result():
    soundings, _ = moving(1, 2, 4, 8, 1, user_antennas=64)
    scale = np.arange(1, 44, dtype="float32").reshape(43, 1, 1, 1, 1)
    H, C = predict_channel(soundings.astype("complex128") * scale, user_antennas=64)
    one_H, one_C = predict_channel(soundings[0], user_antennas=64)
    assert_allclose(H / scale[:, 0], np.broadcast_to(one_H, H.shape), atol=1e-5)
    assert_allclose(C / scale**2, np.broadcast_to(one_C, C.shape), atol=1e-6)


def test_tensors_give_tensors_also_in_a_graph_of_unknown_sizes():
    soundings, _ = moving(2, 3, 4, 4, 2)
    graph = tf.function(predict_channel, input_signature=[tf.TensorSpec([None] * 5, "complex64")])
    for function in (predict_channel, graph):
        results = function(tf.constant(soundings))
        for result, expected in zip(results, predict_channel(soundings), strict=True):
            assert isinstance(expected, np.ndarray)
            assert_allclose(result.numpy(), expected, atol=1e-6)
    assert_allclose(graph(soundings[:, :1])[0], predict_channel(soundings[:, :1])[0], atol=1e-6)


@pytest.mark.slow
def test_it_runs_under_xla():
    soundings = faults.drifting(faults.lost(moving(1, 3, 6, 4, 2)[0], 1, 2))
    results = tf.function(predict_channel, jit_compile=True)(tf.constant(soundings))
    for result, expected in zip(results, predict_channel(soundings), strict=True):
        assert_allclose(result, expected, atol=1e-4)


def test_calls_may_differ_in_their_batch_axes():
    soundings, _ = moving(4, 3, 4, 4, 2)
    expected, _ = predict_channel(soundings)
    assert_allclose(predict_channel(soundings[0])[0], expected[0], atol=1e-5)
    H, _ = predict_channel(
        soundings.reshape(2, 2, 3, 4, 4, 2), times=[[[[0], [1], [2]]]], ahead=[1, 1]
    )
    assert_allclose(H.reshape(expected.shape), expected, atol=1e-5)


def test_a_graph_knows_the_shapes_of_the_results():
    spec = tf.TensorSpec([None, 3, 5, 4, 6], "complex64")
    graph = tf.function(lambda x: predict_channel(x, user_antennas=2)).get_concrete_function(spec)
    H, C = graph.structured_outputs
    assert_array_equal(H.shape.as_list(), [None, 5, 4, 6])
    assert_array_equal(C.shape.as_list(), [None, 1, 3, 4, 4])


@pytest.mark.parametrize(
    ("soundings", "user_antennas", "message"),
    [
        (np.ones((5, 4, 2), complex), 1, "for one band, F is 1"),
        (np.ones((2, 2, 4, 3), complex), 2, "`user_antennas` must divide"),
        (np.ones((2, 2, 4, 0), complex), 1, "must not be empty"),
        (np.ones((2, 2, 4, 2)), 1, "must be complex"),
        (np.full((2, 2, 4, 2), np.nan, complex), 1, "must be finite"),
    ],
)
def test_bad_soundings_are_explained(soundings, user_antennas, message):
    with pytest.raises(ValueError, match=message):
        predict_channel(soundings, user_antennas=user_antennas)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"times": [0, 1]}, "one entry for each of the 3 soundings"),
        ({"times": np.zeros((3, 5))}, r"`times`.*\[\.\.\., T, K\]"),
        ({"times": [0, 2, 1]}, "`times` must increase"),
        ({"times": [0, 1, 1]}, "`times` must increase"),
        ({"times": [0, 1, np.inf]}, "`times` must be finite"),
        ({"times": [0, 1, 2j]}, "`times` must be real"),
        ({"ahead": -1}, "`ahead` must not be negative"),
        ({"ahead": np.nan}, "`ahead` must be finite"),
        ({"ahead": [1, 2]}, "`ahead`"),
        ({"error_floor": -10}, "`error_floor` is a share.*not in dB"),
        ({"error_floor": np.inf}, "`error_floor` must be finite"),
        ({"error_floor": [0.1] * 3}, r"`error_floor`.*\[\.\.\., K\]"),
        ({"sites": 3}, "`sites` must divide the 4 antennas"),
    ],
)
def test_bad_keywords_are_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        predict_channel(moving(1, 3, 2, 4, 2)[0][0], **keywords)


# The channel at 11 moments, of which the first five are sounded.
CHANNEL = moving(6, 11, 12, 8, 2, doppler=0.12, snr_db=300)[0]
SOUNDED = faults.noisy(CHANNEL, 20)
CLEAN, TRUE = SOUNDED[:, :5], CHANNEL[:, 5]


def misdirection(H, true=TRUE):
    """The share of each band's power that a beam along H misses. Phase and gain play no part."""
    along = abs(np.vecdot(H, true, axis=-2)) ** 2
    return 1 - np.mean(along / np.sum(abs(H) ** 2, -2) / np.sum(abs(true) ** 2, -2))


def together(*each):
    return lambda x: functools.reduce(lambda y, fault: fault(y), each, x)


def fault(name, *args, **keywords):
    return lambda x: getattr(faults, name)(x, *args, **keywords)


# Each fault, and the most misdirection that it may leave, as a share of the newest sounding's.
FAULTS = {
    "none": (together(), 0.1),
    "small phase": (fault("drifting", 0.3, 0, 0), 0.15),
    "random phase": (fault("drifting", np.pi, 0, 0), 0.15),
    "timing": (fault("drifting", 0, 0.2, 0), 0.15),
    "gain": (fault("drifting", 0, 0, 3), 0.15),
    "drifting": (fault("drifting"), 0.15),
    "jammed": (fault("noisy", 0, 2), 0.15),
    "drowned": (fault("noisy", -20, 3), 0.2),
    "newest weak": (fault("noisy", 5, 4), 0.2),
    "jammed bands": (fault("noisy", -10, 3, slice(2, 4)), 0.15),
    "just joined": (fault("lost", slice(2)), 0.2),
    "one lost": (fault("lost", 2), 0.15),
    "only the newest": (fault("lost", slice(4)), 1.001),
    "patchy": (fault("patchy", 0.05), 0.15),
    "hopping": (fault("hopping", 2), 0.4),
    "combs": (fault("hopping", 2, comb=True), 0.6),
    "leak": (fault("leaking", 6, 30), 0.4),
    "faint leak": (fault("leaking", 6, 10), 0.4),
    "drifting and hopping": (together(fault("drifting"), fault("hopping", 2)), 0.5),
    "all at once": (
        together(
            fault("drifting"), fault("noisy", 0, 1), fault("leaking", 6, 25), fault("lost", 3)
        ),
        0.5,
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_leave_it_better_than_the_newest_sounding(name):
    spoil, share = FAULTS[name]
    soundings = spoil(CLEAN)
    H, C = predict_channel(soundings)
    assert misdirection(H) < share * misdirection(faults.newest(soundings))
    assert np.linalg.eigvalsh(C).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_faults_cost_no_rate_and_break_no_promises(name):
    soundings = FAULTS[name][0](CLEAN)
    H, C = predict_channel(soundings)
    V = dufp.beamform(H, 100.0, error_covariance=C)
    reached, promised = dufp.rates(TRUE, V), dufp.outage_rates(H, V, error_covariance=C)
    assert np.mean((reached < promised)[promised > 0.01]) < 0.1
    for variance in (0.01, 0.1, 0.3):
        errors = variance * np.broadcast_to(np.eye(8, dtype=C.dtype), C.shape)
        plain = dufp.beamform(faults.newest(soundings), 100.0, error_covariance=errors)
        ours, theirs = reached.sum(-1), dufp.rates(TRUE, plain).sum(-1)
        # One sounding leaves so much doubt that the beams give up some of the mean for the tail.
        measure = partial(np.quantile, q=0.05) if name == "only the newest" else np.mean
        assert measure(ours) > 0.99 * measure(theirs)


@pytest.mark.parametrize("name", ["jammed", "drowned", "just joined", "one lost", "patchy"])
def test_coherent_soundings_keep_their_phase(name):
    H, _ = predict_channel(FAULTS[name][0](CLEAN))
    assert power(H - TRUE) < 0.15 * power(CLEAN[:, -1] - TRUE)


def test_a_leak_spoils_no_other_band():
    H, clean = (
        np.delete(predict_channel(x)[0] - TRUE, 6, 1) for x in (faults.leaking(CLEAN, 6, 40), CLEAN)
    )
    assert power(H) < 1.3 * power(clean)


@pytest.mark.parametrize("deviation", [0.1, 0.3])
def test_antennas_with_gains_of_their_own_give_the_mean_and_its_error(deviation):
    flat = np.broadcast_to(rayleigh(48, 3, 1, seed=0)[:, None, None], (48, 6, 12, 3, 1))
    seen = faults.noisy(faults.uncalibrated(flat, deviation), 40)
    H, C = predict_channel(faults.drifting(seen[:, :5]))
    error = misdirection(H, seen[:, 5])
    assert error < 0.8 * misdirection(seen[:, 4], seen[:, 5])
    assert 1 < np.einsum("nfkll->", C).real / np.sum(abs(H[:, 0]) ** 2) / error < 4


def test_a_repeated_sounding_counts_as_lost():
    with pytest.raises(ValueError, match=r"12 of 12 users.*repeat exactly"):
        predict_channel(CLEAN[:, [0, 1, 2, 2, 4]])
    H, _ = predict_channel(CLEAN[:, [0, 1, 2, 2, 4]], error_floor=0)
    assert_allclose(H, predict_channel(faults.lost(CLEAN, 3))[0], atol=1e-5)


def test_unfilled_frames_and_null_bands_are_not_soundings():
    expected, _ = predict_channel(CLEAN)
    for frames in (1, 20):
        H, _ = predict_channel(np.pad(CLEAN, [(0, 0), (0, frames), (0, 0), (0, 0), (0, 0)]))
        assert power(H - TRUE) < 1.1 * power(expected - TRUE)
    H, _ = predict_channel(faults.lost(CLEAN, slice(None), [0, 11]))
    assert not H[:, [0, 11]].any()
    assert power((H - TRUE)[:, 1:11]) < 1.5 * power((expected - TRUE)[:, 1:11])


@pytest.mark.parametrize(
    ("moments", "target"),
    [([0, 1, 3, 4, 7], 8), ([0, 2, 4, 6, 8], 9), ([0, 1, 2, 3, 4], 6), ([0, 2, 4, 6, 8], 8)],
)
def test_it_predicts_any_moment_from_any_times(moments, target):
    # In nanoseconds since 1970, which float32 could not tell apart.
    times, ahead = 1.7e18 + 2.5e6 * np.array(moments), 2.5e6 * (target - moments[-1])
    H, _ = predict_channel(SOUNDED[:, moments], times=times, ahead=ahead)
    true = CHANNEL[:, target]
    assert power(H - true) < (0.15 if ahead else 1) * power(SOUNDED[:, moments[-1]] - true)


def test_staggered_users_are_predicted_for_the_same_moment():
    times = np.stack([np.arange(0, 9, 2), np.arange(1, 10, 2)], 1)
    soundings = np.take_along_axis(SOUNDED, times[None, :, None, None], 1)
    H, _ = predict_channel(soundings, times=times, ahead=1)
    for k in range(2):
        true = CHANNEL[:, 10, ..., k]
        assert power(H[..., k] - true) < 0.15 * power(soundings[:, -1, ..., k] - true)


def test_each_series_has_its_own_moment_and_errs_more_further_ahead():
    _, C = predict_channel(CLEAN[[0] * 6], ahead=np.arange(6))
    assert (np.diff(np.einsum("nfkll->nk", C).real, axis=0) > 0).all()


@pytest.mark.parametrize("keywords", [{}, {"times": [7.0]}, {"times": [7.0], "ahead": 2.5}])
def test_one_sounding_is_held_for_one_interval(keywords):
    H, C = predict_channel(CLEAN[:, 4:], **keywords)
    expected = predict_channel(faults.lost(CLEAN, slice(4)))
    assert_allclose(H, expected[0], atol=1e-5)
    assert_allclose(C, expected[1], atol=1e-5)
    assert_allclose(predict_channel(CLEAN[:, 4:], ahead=0)[0], CLEAN[:, 4], atol=1e-5)


def test_each_site_is_predicted_on_its_own():
    near, far = CLEAN[:3], 1e-3 * faults.drifting(CLEAN[3:])
    H, C = predict_channel(np.concatenate([near, far], 3), sites=2)
    for rows, soundings, unit in ((slice(8), near, 1), (slice(8, None), far, 1e-3)):
        alone = predict_channel(soundings)
        assert_allclose(H[..., rows, :], alone[0], atol=1e-4 * unit)
        assert_allclose(C[..., rows, rows], alone[1], atol=1e-4 * unit**2)
    assert not C[..., :8, 8:].any()


# The channel at 251 moments, with a Doppler shift of up to 0.12 turns in 25 of them.
FINE = moving(6, 251, 12, 8, 2, doppler=0.12 / 25, snr_db=300)[0]
# Some moments, and more that are sounded too. The channel at 250 is wanted.
SPACINGS = {
    "close pairs": ([125, 175, 225], [124, 174, 224]),
    "wider pairs": ([125, 175, 225], [119, 169, 219]),
    "triples": ([175, 200, 225], [173, 174, 198, 199, 223, 224]),
    "a late burst": ([175, 200, 225], [222, 223, 224]),
    "an early burst": ([175, 200, 225], [0, 1, 2]),
    "only a burst": ([225], [220, 221, 222, 223, 224]),
    "sparse old ones": ([205, 215, 225], [0, 80, 160]),
}


@pytest.mark.parametrize("name", SPACINGS)
@pytest.mark.parametrize("radio", ["coherent", "drifting", "one band"])
def test_more_soundings_at_any_spacing_cost_under_1_db(name, radio):
    channel = FINE[:, :, :1] if radio == "one band" else FINE
    few, more = SPACINGS[name]
    errors = []
    for times in (few, sorted(few + more)):
        soundings = faults.noisy(channel[:, times], 20)
        soundings = faults.drifting(soundings) if radio == "drifting" else soundings
        H, true = predict_channel(soundings, times=times, ahead=25)[0], channel[:, 250]
        errors.append(misdirection(H, true) if radio == "drifting" else power(H - true))
    assert 10 * np.log10(errors[1] / errors[0]) < 1


def test_as_many_soundings_as_entries_do_not_hide_their_noise():
    soundings, true = moving(48, 8, 1, 8, 2, doppler=0.12, snr_db=10)
    few, all_of_them = (predict_channel(x)[0] for x in (soundings[:, 4:], soundings))
    assert power(all_of_them - true) < power(few - true)


STILL = dufp.channels.correlated(12, 8, 4, seed=0)
REPORTS = faults.reported(STILL) * np.float32([1, 1.02, 0.97, 1.01, 0.99])[:, None, None, None]


def test_reports_are_refused_however_they_repeat():
    alternating = REPORTS.copy()
    alternating[1::2] = faults.reported(STILL[::-1])
    turning = REPORTS * np.exp(1j * np.arange(5, dtype="f4"))[:, None, None, None]
    lost, hopping = faults.lost(REPORTS[None], [1, 3]), faults.hopping(REPORTS[None], 2)
    long_ago = np.pad(REPORTS, [(0, 20), (0, 0), (0, 0), (0, 0)])
    wideband = REPORTS[:1, [0] * 12]
    equal = REPORTS[[0] * 5]
    for reports in (REPORTS, equal, alternating, turning, lost, hopping, long_ago, wideband):
        for given in (reports, tf.constant(reports)):
            with pytest.raises(ValueError, match=r"4 of 4 users.*quantised.*`error_floor`"):
                predict_channel(given)


def with_one_reporting_user(antennas=slice(None)):
    soundings = CLEAN.copy()
    soundings[3, :, :, antennas, 1] = REPORTS[:, :, antennas, 0]
    return soundings


@pytest.mark.parametrize(
    ("antennas", "keywords", "who"),
    [
        (slice(None), {}, r"1 of 12 users.*\(3, 1\)"),
        (slice(4), {"sites": 2}, r"1 of 12 users.*\(3, 1\)"),
        (slice(None), {"user_antennas": 2}, r"1 of 6 users.*\(3, 0\)"),
    ],
)
def test_reports_of_one_user_site_or_antenna_are_refused(antennas, keywords, who):
    with pytest.raises(ValueError, match=who):
        predict_channel(with_one_reporting_user(antennas), **keywords)


def test_a_graph_refuses_reports_when_it_runs():
    graph = tf.function(lambda x, floor=None: predict_channel(x, error_floor=floor)[0])
    with pytest.raises(tf.errors.InvalidArgumentError, match="`error_floor`"):
        graph(with_one_reporting_user())
    expected, _ = predict_channel(with_one_reporting_user(), error_floor=0.5)
    assert_allclose(graph(with_one_reporting_user(), 0.5), expected, atol=1e-6)


@pytest.mark.slow
def test_xla_gives_reports_no_covariance():
    soundings = faults.drifting(faults.lost(moving(1, 3, 6, 4, 2)[0], 1, 2))
    soundings[..., 1] = soundings[:, :1, ..., 1]
    _, C = tf.function(predict_channel, jit_compile=True)(tf.constant(soundings))
    assert np.isfinite(C[:, :, 0]).all() and np.isnan(C[:, :, 1]).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_measurements_and_reports_with_a_floor_give_no_warning():
    predict_channel(moving(12, 5, 8, 2, 2, doppler=0, snr_db=50)[0])
    predict_channel(CLEAN[..., :1, :])
    predict_channel(REPORTS, error_floor=0)
    predict_channel(REPORTS[[0] * 5], error_floor=0.3)


def test_the_floor_is_a_share_of_each_users_power_at_each_site():
    soundings = faults.lost(CLEAN, 1) * np.float32([1] * 4 + [0.1] * 4)[:, None]
    H, C = predict_channel(soundings, sites=2)
    same, raised = predict_channel(soundings, sites=2, error_floor=[0.2, 0])
    gains = np.mean(abs(np.delete(soundings, 1, 1).reshape(6, -1, 2, 4, 2)) ** 2, (1, 3))
    expected = np.repeat(gains.mT, 4, -1)[..., None] * np.eye(8) * [[[0.2]], [[0]]]
    assert_array_equal(same, H)
    assert_allclose((raised - C)[:, 0], expected, atol=1e-6)


@pytest.mark.slow
def test_a_floor_keeps_the_promises_of_reports():
    floor = power(STILL) / power(REPORTS) - 1
    H, C = predict_channel(REPORTS, error_floor=floor)
    V = dufp.beamform(H, 100.0, error_covariance=C)
    promised = dufp.outage_rates(H, V, error_covariance=C)
    assert np.mean((dufp.rates(STILL, V) < promised)[promised > 0.01]) < 0.1
