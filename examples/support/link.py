"""A coded OFDM downlink of Sionna's own blocks, with one LDPC block for each stream and band."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from support import tr38901  # noqa: F401  (says how to install Sionna)

# isort: split
from sionna.phy import ofdm
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement

SYMBOLS, PILOT_SYMBOLS, SUBCARRIERS = 14, [2, 11], 12
BLOCK = (SYMBOLS - len(PILOT_SYMBOLS)) * SUBCARRIERS
# A receiver's prior on its gain over the noise: constant over the block, and of any size.
PRIOR_VARIANCE = 1e5


class Scheme:
    """A modulation and a code rate, for blocks that fill one resource block."""

    def __init__(self, bits_per_symbol: int, code_rate: float) -> None:
        length = BLOCK * bits_per_symbol
        self.bits = round(code_rate * length)
        self.efficiency = self.bits / BLOCK
        encoder = LDPC5GEncoder(self.bits, length, bits_per_symbol)
        mapper = Mapper("qam", bits_per_symbol)
        demapper, decoder = Demapper("maxlog", "qam", bits_per_symbol), LDPC5GDecoder(encoder)
        modulate = tf.function(lambda bits: mapper(encoder(bits)))
        decode = tf.function(lambda y, noise: decoder(demapper(y, noise)))
        self._modulate = modulate.get_concrete_function(tf.TensorSpec([None, self.bits]))
        self._decode = decode.get_concrete_function(
            tf.TensorSpec([None, BLOCK], "complex64"), tf.TensorSpec([None, BLOCK])
        )

    def send(self, blocks: int) -> tuple[np.ndarray, np.ndarray]:
        """Random bits, and their symbols."""
        bits = BinarySource()([blocks, self.bits])
        return bits.numpy(), self._modulate(bits).numpy()

    def failed(self, bits: np.ndarray, symbols: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (self._decode(tf.constant(symbols), tf.constant(noise)).numpy() != bits).any(-1)


def sinr_of(h: np.ndarray, G: np.ndarray, noise: float) -> np.ndarray:
    """Each user's, `[..., K]`, for `h` of `[..., K, M]`."""
    heard = abs(h.astype(complex) @ G) ** 2
    wanted = np.einsum("...kk->...k", heard)
    return wanted / (heard.sum(-1) - wanted + noise)


class Link:
    """A channel holds for a resource block, and receivers estimate it from precoded pilots."""

    def __init__(self, streams: int, schemes: Sequence[Scheme], receive_antennas: int = 1) -> None:
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": PILOT_SYMBOLS}
        self.grid = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, 30e3, 1, streams, **pilots)
        self.streams = StreamManagement(np.ones((streams // receive_antennas, 1), int), streams)
        self.schemes, self._mapper = schemes, ofdm.ResourceGridMapper(self.grid)
        priors = (PRIOR_VARIANCE * tf.ones((n, n), "complex64") for n in (SYMBOLS, SUBCARRIERS))
        interpolator = ofdm.LMMSEInterpolator(self.grid.pilot_pattern, *priors, order="t-f")
        self._estimator = ofdm.LSChannelEstimator(self.grid, interpolator=interpolator)
        self._equaliser = ofdm.LMMSEEqualizer(self.grid, self.streams)

    def with_ofdm_axes(self, h: np.ndarray) -> np.ndarray:
        """`[..., K, M]` with Sionna's seven axes. Each band is one example of the batch."""
        receivers, (rows, antennas) = self.streams.num_rx, h.shape[-2:]
        return h.reshape(-1, receivers, rows // receivers, 1, antennas, 1, 1)

    def choose(self, sinr: np.ndarray) -> np.ndarray:
        """The index of the fastest scheme that the SINR supports, or else of the slowest."""
        return np.searchsorted(self._needed_sinrs, sinr, side="right")

    def failures(
        self, precode: Callable, h: np.ndarray, noise: float, chosen: np.ndarray
    ) -> np.ndarray:
        """Which blocks of the `chosen` schemes, `[..., K]`, are lost over the true channel `h`."""
        x, bits = np.zeros((*chosen.shape, BLOCK), "complex64"), {}
        for index in np.unique(chosen):
            bits[index], x[chosen == index] = self.schemes[index].send(np.sum(chosen == index))
        sent = precode(self._mapper(x.reshape(-1, 1, *x.shape[-2:])))
        over_noise = self.with_ofdm_axes(h / np.sqrt(noise)).astype("complex64")
        y = ApplyOFDMChannel()(sent, over_noise, 1.0)
        equalised = self._equaliser(y, *self._estimator(y, 1.0), 1.0)
        symbols, noises = (each.numpy().reshape(x.shape) for each in equalised)
        failed = np.empty(chosen.shape, bool)
        for index, own in bits.items():
            at = chosen == index
            failed[at] = self.schemes[index].failed(own, symbols[at], noises[at])
        return failed

    @functools.cached_property
    def _needed_sinrs(self) -> list[float]:
        return [self._needed_sinr(index) for index in range(1, len(self.schemes))]

    def _needed_sinr(self, index: int) -> float:
        """Where about a tenth of the blocks fail with no interference: on a ramp above capacity."""
        users, efficiency = self.streams.num_streams_per_tx, self.schemes[index].efficiency
        sinr = (2**efficiency - 1) * 10 ** np.linspace(0.05, 0.55, 50 * users).reshape(-1, users)
        h = np.sqrt(sinr)[..., None] * np.eye(users)
        failed = self.failures(lambda x: x, h, 1.0, np.full(sinr.shape, index))
        return float(np.quantile(sinr[failed], 0.97))
