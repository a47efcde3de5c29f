import re

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from sionna.phy.mimo import StreamManagement, rzf_precoding_matrix
from sionna.phy.ofdm import ResourceGrid, RZFPrecoder

import keras_dufp as dufp
import reference
from programs import ROOT

h = reference.channels(2, 8, 4, 4).astype("complex64")


def test_it_has_the_axes_and_power_of_sionnas_rzf_and_a_higher_rate():
    alpha = np.array([[0.1], [1.0]], "float32")
    ours, theirs = dufp.robust_precoding_matrix(h, alpha), rzf_precoding_matrix(h, alpha)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert_allclose(reference.power(ours), reference.power(theirs), rtol=1e-5)
    rates = [reference.wsr(reference.adjoint(h), G, alpha[..., None]) for G in (ours, theirs)]
    assert (rates[0].mean(1) > rates[1].mean(1)).all()
    assert dufp.robust_precoding_matrix(h, 0.1, "double").dtype == tf.complex128


def test_our_rzf_is_sionnas():
    ours = dufp.baselines.rzf(reference.adjoint(h), power=4, noise=0.2)
    assert_allclose(ours, rzf_precoding_matrix(h, 0.2), atol=1e-5)


def test_a_zero_regulariser_is_refused():
    with pytest.raises(ValueError, match="`alpha` must be positive"):
        dufp.robust_precoding_matrix(h, 0.0)


# With our RZF as the model, all else must give Sionna's own numbers.
RZF = {"model": dufp.Unfolded([dufp.RZFStart()])}


def positive(*shape):
    return np.random.default_rng(0).uniform(0.1, 3, shape).astype("float32")


@pytest.mark.parametrize(
    "shape", [(), (3,), (1, 3), (3, 3), (3, 3, 3), (3, 1, 1, 1), (3, 3, 3, 1), (3, 3, 1, 3)]
)
def test_alpha_has_sionnas_axes_when_all_sizes_are_equal(shape):
    h, alpha = reference.channels(3, 3, 3, 3).astype("complex64"), positive(*shape)
    assert_allclose(
        dufp.robust_precoding_matrix(h, alpha, **RZF), rzf_precoding_matrix(h, alpha), atol=1e-4
    )


def test_an_alpha_that_fits_only_the_last_axes_is_taken_that_way():
    alpha = positive(8)

    def precode(h):
        return dufp.robust_precoding_matrix(h, alpha, **RZF)

    traced = tf.function(precode, input_signature=[tf.TensorSpec([None, 8, 4, 4], "complex64")])
    square = np.tile(h, (4, 1, 1, 1))
    for function in (precode, traced):
        assert_allclose(function(h), rzf_precoding_matrix(h, alpha[None]), atol=1e-4)
        assert_allclose(function(square), rzf_precoding_matrix(square, alpha), atol=1e-4)
    with pytest.raises(ValueError, match="`alpha` must broadcast"):
        dufp.robust_precoding_matrix(h, positive(5))


def ofdm(association, streams, receive_antennas, batch=2):
    """A grid with nulled subcarriers, its stream management, `x`, and `h` for 4 antennas."""
    receivers, transmitters = np.shape(association)
    grid = ResourceGrid(2, 6, 30e3, transmitters, streams, num_guard_carriers=(1, 0), dc_null=True)
    x = reference.channels(batch, transmitters, streams, 2, 6)
    h = reference.channels(batch, receivers, receive_antennas, transmitters, 4, 2, 6)
    return grid, StreamManagement(np.array(association), streams), x, h


@pytest.mark.parametrize("alpha", [0.3, positive(6), positive(2, 6), positive(2, 2, 1, 1)])
@pytest.mark.parametrize("antennas", [1, 2])
def test_the_block_routes_streams_as_sionnas_does(alpha, antennas):
    *setup, x, h = ofdm([[0, 1], [1, 0], [1, 0], [0, 1]], 2 * antennas, antennas)
    options = RZF | {"user_antennas": 1}
    ours = dufp.RobustPrecoder(*setup, True, **options)(x, h, alpha)
    theirs = RZFPrecoder(*setup, True)(x, h, alpha)
    for mine, expected in zip(ours, theirs, strict=True):
        assert (mine.shape, mine.dtype) == (expected.shape, expected.dtype)
        assert_allclose(mine, expected, atol=1e-4)
    assert (
        dufp.RobustPrecoder(*setup, precision="double", **options)(x, h, alpha).dtype
        == tf.complex128
    )


def test_neighbours_share_a_coarse_channels_precoder_also_under_xla():
    *setup, x, h = ofdm([[1], [1]], 2, 1)
    coarse = h[..., :1, :3]
    specs = [tf.TensorSpec([None, *each.shape[1:]], each.dtype) for each in (x, coarse)]
    block = dufp.RobustPrecoder(*setup, True, **RZF)
    ours = tf.function(lambda x, h: block(x, h, 0.3), specs, jit_compile=True)(x, coarse)
    theirs = RZFPrecoder(*setup, True)(x, coarse.repeat(2, -2).repeat(2, -1), 0.3)
    for mine, expected in zip(ours, theirs, strict=True):
        assert_allclose(mine, expected, atol=1e-4)


def matrices_of(block, h, *args, **keywords):
    """`[subcarriers, antennas, streams]`. Sending on each stream in turn reads the precoder out."""
    grid = block._grid
    probes = np.eye(grid.num_streams_per_tx)[:, None, :, None, None]
    sent = block(probes * np.ones((grid.num_ofdm_symbols, grid.fft_size)), h, *args, **keywords)
    return sent.numpy()[:, 0, :, 0].T


def test_the_block_passes_on_a_real_cell_and_keeps_the_columns_in_use():
    grid, streams, _, h = ofdm([[1], [1]], 2, 2, batch=1)
    h, direction = h[..., :1, :1].astype("complex64"), reference.channels(2, 4, 1)
    C = 0.05 * direction @ reference.adjoint(direction)
    G = matrices_of(dufp.RobustPrecoder(grid, streams, **RZF), h, 0.1, error_covariance=C)[0]
    assert_allclose(reference.power(G), 2, rtol=1e-4)
    cell = {"error_covariance": C, "user_antennas": 2, "streams": 1}
    V = dufp.baselines.rzf(reference.adjoint(h.reshape(4, 4)), 2, 0.1, **cell)
    assert_allclose(G, V[:, ::2], atol=1e-4)


def test_a_limit_replaces_the_power_of_the_streams():
    G = dufp.robust_precoding_matrix(h, 0.1, antenna_power=9.0, **RZF).numpy()
    assert_allclose((abs(G) ** 2).sum(-1).max(-1), 9, rtol=1e-4)


def test_a_channel_on_the_used_subcarriers_is_read_rightly_or_refused():
    grid, streams, x, h = ofdm([[1], [1]], 2, 1)
    block, used = dufp.RobustPrecoder(grid, streams, True, **RZF), grid.effective_subcarrier_ind
    (sent, effective), expected = block(x, h[..., used], 0.3), block(x, h, 0.3)
    assert_allclose(sent.numpy()[..., used], expected[0].numpy()[..., used], atol=1e-5)
    assert_allclose(effective, expected[1], atol=1e-5)

    grid = ResourceGrid(2, 8, 30e3, 1, 2, num_guard_carriers=(4, 0))
    block, x = dufp.RobustPrecoder(grid, streams, **RZF), np.ones((2, 1, 2, 2, 8))
    with pytest.raises(ValueError, match="may cover all 8 subcarriers, or only the 4"):
        block(x, h[..., :4], 0.3)
    with pytest.raises(ValueError, match="The 2 columns of `h` may cover all 8"):
        block(x, h[..., :2], 0.3)


@pytest.mark.slow
def test_a_carrier_is_the_used_subcarriers():
    grid, streams, _, h = ofdm([[1], [1]], 2, 1, batch=1)
    h, used = h[..., :1, :].astype("complex64"), grid.effective_subcarrier_ind
    alpha, variance = positive(6), positive(6, 2) / 10
    model = dufp.Unfolded([dufp.RZFStart(bands_per_precoder=3)])
    H = reference.adjoint(np.moveaxis(h[0, :, 0, 0, :, 0], -1, 0))[used]
    V = dufp.beamform(H, 2, alpha[used, None], variance[used], model=model)
    G = matrices_of(
        dufp.RobustPrecoder(grid, streams, model=model), h, alpha, error_variance=variance
    )
    assert_allclose(G[used], V, atol=1e-5)
    assert (G[used[0]] == G[used[2]]).all() and (G[used[2]] != G[used[3]]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The floors")
def test_floors_and_probes_hold_in_sionnas_signal_model_on_the_used_subcarriers():
    grid, streams, _, h = ofdm([[1], [1]], 2, 1, batch=1)
    used = grid.effective_subcarrier_ind
    h = h[..., :1, :].astype("complex64") * np.isin(np.arange(6), used)
    rows = np.moveaxis(h[0, :, 0, 0, :, 0], -1, 0)
    protected = reference.channels(6, 1, 4, seed=1)
    probes = (reference.adjoint(protected) @ protected)[:, None]
    goal = {"objective": "proportional_fair", "min_rate": [1.0, 0.5], "probe_cap": 0.01}
    block = dufp.RobustPrecoder(grid, streams, effort="fast", **goal)
    G = matrices_of(block, h, 0.1, probes=probes)[used]
    assert_allclose(reference.power(protected[used] @ G), 0.01, rtol=0.02)
    gains = abs(rows[used] @ G) ** 2
    own = np.einsum("fkk->fk", gains)
    rates = np.log2(1 + own / (gains.sum(-1) - own + 0.1))
    assert (rates / goal["min_rate"] > 0.999).all()


def test_a_common_stream_is_refused():
    grid, streams, x, on_grid = ofdm([[1], [1]], 2, 1)
    model = dufp.Unfolded([dufp.RZFStart(common_stream=True)])
    for keywords in ({"common_stream": True}, {"model": model}):
        with pytest.raises(ValueError, match="cannot honour `common_stream`"):
            dufp.robust_precoding_matrix(h, 0.1, **keywords)
        with pytest.raises(ValueError, match="cannot honour `common_stream`"):
            dufp.RobustPrecoder(grid, streams, **keywords)
        with pytest.raises(ValueError, match="cannot honour `common_stream`"):
            dufp.RobustPrecoder(grid, streams)(x, on_grid, 0.1, **keywords)


def test_each_keyword_of_a_goal_follows_the_used_subcarriers(monkeypatch):
    grid, streams, x, h = ofdm([[1], [1]], 2, 1)
    used, given = grid.effective_subcarrier_ind, {}

    def beamform(H, **keywords):
        given.update(keywords)
        return H

    monkeypatch.setattr("keras_dufp.precoding.matrix.beamform", beamform)
    goal = {name: positive(6, 2) for name in ("min_rate", "demand", "max_rate")}
    goal |= {"circuit_power": positive(6), "probes": reference.channels(6, 3, 4, 4)}
    goal |= {name: positive(6, 3) for name in ("probe_floor", "probe_cap")}
    dufp.RobustPrecoder(grid, streams, objective=np.sum, common_stream=False)(x, h, 0.1, **goal)
    assert given["objective"] is np.sum
    for name, value in goal.items():
        assert_allclose(given[name], value[used])


def test_the_block_names_what_is_wrong():
    grid, streams, x, h = ofdm([[1], [1]], 2, 2)
    block = dufp.RobustPrecoder(grid, streams)
    for message, call in {
        "`resource_grid` must be": lambda: dufp.RobustPrecoder(streams, grid),
        "`precision` must be": lambda: dufp.RobustPrecoder(grid, streams, precision="half"),
        "`x` must be": lambda: block(x[:, :, :1], h, 0.1),
        "`h` must be": lambda: block(x, h[0], 0.1),
        "or divisors": lambda: block(x, h[..., :5], 0.1),
        "`alpha` must broadcast": lambda: block(x, h, positive(2)),
        "`alpha` must be positive": lambda: block(x, h, 0.0),
        "shared equally": lambda: block(x, h, 0.1, user_antennas=1),
        "`streams` is that share": lambda: block(x, h, 0.1, streams=2),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="`noise` is no keyword"):
        dufp.RobustPrecoder(grid, streams, noise=1.0)


def test_the_package_never_imports_sionna():
    for path in (ROOT / "keras_dufp").rglob("*.py"):
        assert not re.search(r"(import|from) sionna", path.read_text(encoding="utf-8")), path
