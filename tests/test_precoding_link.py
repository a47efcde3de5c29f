"""The shipped solver between Sionna's own transmitter and receivers."""

import functools

import numpy as np
import pytest
import sionna.phy
from numpy.testing import assert_allclose
from sionna.phy import ofdm
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement

import keras_dufp as dufp
import reference

pytestmark = pytest.mark.slow

BATCH, STREAMS, SYMBOLS, SUBCARRIERS, NOISE = 8, 4, 4, 24, 0.1
GRID = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, 30e3, 1, STREAMS)
ENCODER = LDPC5GEncoder(64, 2 * SYMBOLS * SUBCARRIERS)
DECODER = LDPC5GDecoder(ENCODER)


@functools.cache
def management(antennas):
    return StreamManagement(np.ones((STREAMS // antennas, 1)), STREAMS)


@functools.cache
def detectors(antennas):
    blocks, qpsk = (
        (GRID, management(antennas)),
        {"constellation_type": "qam", "num_bits_per_symbol": 2},
    )
    linear = {
        x: ofdm.LinearDetector(x, "bit", "app", *blocks, **qpsk) for x in ("lmmse", "zf", "mf")
    }
    return linear | {
        "ml": ofdm.MaximumLikelihoodDetector("bit", "app", *blocks, **qpsk),
        "k best": ofdm.KBestDetector("bit", antennas, 4**antennas, *blocks, **qpsk),
        "ep": ofdm.EPDetector("bit", *blocks, 2),
    }


def channel(antennas):
    """A receiver's antennas are alike, so the solver often sends it one stream alone."""
    h = reference.channels(BATCH, STREAMS // antennas, antennas, 1, 4, 1, SUBCARRIERS)
    root = np.linalg.cholesky(0.9 + 0.1 * np.eye(antennas))
    return np.einsum("ab,nrb...->nra...", root, h).repeat(SYMBOLS, -2).astype("complex64")


def lost_blocks(kind, h, noise=NOISE, **keywords):
    """Their share for each of Sionna's detectors, none of which may give NaN."""
    sionna.phy.config.seed, antennas = 1, h.shape[2]
    bits = BinarySource()([BATCH, 1, STREAMS, 64])
    x = ofdm.ResourceGridMapper(GRID)(Mapper("qam", 2)(ENCODER(bits)))
    sent, effective = kind(GRID, management(antennas), True, **keywords)(x, h, noise)
    y, shares = ApplyOFDMChannel()(sent, h, noise), {}
    for name, detector in detectors(antennas).items():
        ratios = detector(y, effective, 0.0, noise)
        assert np.isfinite(ratios).all(), name
        shares[name] = (DECODER(ratios) != bits).numpy().any(-1).mean()
    return shares


@pytest.mark.parametrize("gain", [1, 1e-6])
def test_with_its_defaults_it_loses_no_more_blocks_than_rzf(gain):
    h, noise = gain * channel(1), NOISE * gain**2
    G = dufp.robust_precoding_matrix(np.moveaxis(h[:, :, 0, 0, :, 0], -1, 1), noise).numpy()
    assert (abs(G).max(-2) < 1e-4).mean() > 0.05, "no stream is idle"
    ours, theirs = (lost_blocks(x, h, noise) for x in (dufp.RobustPrecoder, ofdm.RZFPrecoder))
    assert all(ours[name] <= theirs[name] for name in ours)


def test_a_receiver_with_no_channel_loses_only_its_own_blocks():
    h = channel(1)
    h[:, 2] = 0
    assert set(lost_blocks(dufp.RobustPrecoder, h).values()) == {1 / 4}


def test_one_stream_to_two_antennas_gives_no_nan():
    assert lost_blocks(dufp.RobustPrecoder, channel(2), effort="fast")["ml"] < 0.2


def test_the_effective_channel_is_what_receivers_hear_to_within_50_db():
    h, x = channel(1), reference.channels(BATCH, 1, STREAMS, SYMBOLS, SUBCARRIERS)
    sent, effective = dufp.RobustPrecoder(GRID, management(1), True)(x, h, NOISE)
    expected = np.einsum("bratksf,btksf->brasf", effective, x)
    assert_allclose(ApplyOFDMChannel()(sent, h), expected, atol=0.02)


def test_on_a_carrier_users_take_turns_and_their_idle_groups_are_erasures():
    h = channel(1)[..., :1, ::4].repeat(4, -1)
    carrier = {"bands_per_precoder": 4, "total_streams": 3, "objective": "proportional_fair"}
    probes = np.eye(STREAMS)[:, None, :, None, None] * np.ones((SYMBOLS, SUBCARRIERS))
    sent = dufp.RobustPrecoder(GRID, management(1), **carrier)(probes, h[:1], NOISE).numpy()
    is_served = sent[:, 0, :, 0].any(1)
    assert is_served.sum(0).max() == 3 and is_served.any(1).all()
    assert (sent == sent[..., ::4].repeat(4, -1)).all()
    assert max(lost_blocks(dufp.RobustPrecoder, h, **carrier).values()) < 0.2


def test_on_a_carrier_max_min_is_finite_for_two_antennas_and_a_receiver_with_no_channel():
    h = channel(2)[..., :1, ::4].repeat(4, -1)
    h[: BATCH // 2, 1] = 0
    carrier = {"bands_per_precoder": 5, "objective": "max_min", "effort": "fast"}
    assert 1 / 4 <= lost_blocks(dufp.RobustPrecoder, h, **carrier)["ml"] < 1 / 2


def test_with_one_modulation_the_advice_serves_both_streams_of_a_receiver():
    advice = {"objective": "proportional_fair", "user_antennas": 1}
    ours = lost_blocks(dufp.RobustPrecoder, channel(2), **advice)
    theirs = lost_blocks(ofdm.RZFPrecoder, channel(2))
    assert all(ours[name] <= theirs[name] for name in ours)
