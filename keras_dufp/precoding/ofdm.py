"""Precoding of OFDM resource grids."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.arguments import checks
from keras_dufp.downlink.parameters import AXES, group_size_of, has_floors
from keras_dufp.precoding.grid import (
    columns_of_subcarriers,
    next_used,
    shared_by_neighbours,
    used_subcarriers,
)
from keras_dufp.precoding.idle_streams import with_faint_gains
from keras_dufp.precoding.matrix import (
    TYPE_OF_PRECISION,
    check_options,
    link_with,
    robust_precoding_matrix,
)

_GRID_AXES = "num_ofdm_symbols, fft_size"


class RobustPrecoder:
    """A block to use in place of Sionna's OFDM `RZFPrecoder`.

    As there, each transmitter precodes alone for its own receivers, with a power of 1 a stream on
    average. Call it as `precoder(x, h, alpha, **keywords)`.

    - `x`: `[batch, num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size]`.
    - `h`: `[batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]`. Each of
      its last two sizes may be a divisor of the grid's; neighbours then share one precoder. The
      last may also be the number of used subcarriers, or a divisor of that.
    - `alpha`: The noise variance, above 0. It broadcasts to `[batch, num_tx]` and the last two axes
      of `h`. These four are also the `...` of the keywords, whose K users are a transmitter's
      receivers, in order.

    It returns `x_precoded`, `[batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]`. A stream may
    get no power. Its gain in `h_eff` is then 50 dB under what its receiver hears, and not 0, so
    that Sionna's receivers take its symbols as erased and give no NaN.

    With `bands_per_precoder`, the used columns of `h` on each symbol are the bands of one carrier.
    The groups start at the first of them, and the objective is taken across them all.

    Floors hold on the used subcarriers. Like the objective, they know nothing of what other
    transmitters send, so count that in `alpha`.

    Args:
        resource_grid, stream_management: Sionna's. A receiver may have fewer streams than antennas.
        return_effective_channel: Whether to return `h_eff` too, `[batch, num_rx, num_rx_ant,
            num_tx, num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers]`.
        precision: `"single"` or `"double"`: the type of the results. By default, the grid's.
        **keywords: Those of `robust_precoding_matrix`, for calls that do not give them. `streams`
            follows from the stream management, and `user_antennas` is `num_rx_ant`; give 1 to take
            each antenna as a user, as RZF does.
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        precision: str | None = None,
        **keywords: Any,
    ) -> None:
        for name, value, kind, attribute in (
            ("resource_grid", resource_grid, "ResourceGrid", "effective_subcarrier_ind"),
            ("stream_management", stream_management, "StreamManagement", "precoding_ind"),
        ):
            if not hasattr(value, attribute):
                raise ValueError(f"`{name}` must be Sionna's {kind}. Received: {value!r:.80}")
        check_options(precision, keywords)
        self.precision = precision or resource_grid.precision
        self._grid, self._streams = resource_grid, stream_management
        self._return_effective_channel, self._keywords = return_effective_channel, keywords

    @tf.autograph.experimental.do_not_convert
    def __call__(self, x: Any, h: Any, alpha: Any, **keywords: Any) -> Any:
        refuse_fork()
        dtype = TYPE_OF_PRECISION[self.precision]
        x, h = tf.cast(checks.as_array("x", x), dtype), tf.cast(checks.as_array("h", h), dtype)
        self._check_shapes(x, h)
        symbols = shared_by_neighbours(self._grid.num_ofdm_symbols, h.shape[-2])
        columns = columns_of_subcarriers(self._grid, h.shape[-1])
        # [batch, tx, symbols, subcarriers, rx, rx antennas, tx antennas]
        links = tf.transpose(h, [0, 3, 5, 6, 1, 2, 4])
        # Unlike Sionna's function, its block aligns `alpha` with the last axes.
        alpha = checks.check_parameter("alpha", alpha)
        axes = f"[batch, num_tx, {_GRID_AXES}]"
        checks.check_broadcast("alpha", alpha.shape, links.shape[:4], axes)
        alpha = alpha[(None,) * (4 - len(alpha.shape))]

        used = columns[used_subcarriers(self._grid)]
        G = self._matrices(links, alpha, self._keywords | keywords, np.unique(used))
        G_on_grid = _taken(_taken(G, symbols, 2), columns, 3)
        sent = G_on_grid @ tf.transpose(x, [0, 1, 3, 4, 2])[..., None]
        x_precoded = tf.transpose(sent[..., 0], [0, 1, 4, 2, 3])
        if not self._return_effective_channel:
            return x_precoded
        effective = self._effective_channel(links, G, alpha)
        return x_precoded, _taken(_taken(effective, symbols, 5), used, 6)

    def _matrices(
        self, links: tf.Tensor, alpha: Any, keywords: dict[str, Any], used: np.ndarray
    ) -> tf.Tensor:
        """`[batch, tx, symbols, subcarriers, tx antennas, streams]`."""
        receivers, antennas = self._streams.precoding_ind, links.shape[-1]
        rows, streams = receivers.shape[1] * links.shape[-2], self._streams.num_streams_per_tx
        own = [tf.gather(links[:, tx], each, axis=3) for tx, each in enumerate(receivers)]
        own = tf.reshape(tf.stack(own, 1), [-1, *links.shape[1:4], rows, antennas])

        size = keywords.get("user_antennas")
        size = checks.check_count("user_antennas", links.shape[-2] if size is None else size)
        asked = keywords.get("streams")
        each, spare = divmod(streams * size, rows)
        if (
            spare
            or each > size
            or links.shape[-2] % size
            or (asked is not None and np.any(np.not_equal(asked, each)))
        ):
            raise ValueError(
                f"A transmitter's {streams} streams must be shared equally by users of "
                f"user_antennas={size}, with at most one for each antenna, and `streams` is that "
                f"share. Received: {receivers.shape[1]} receivers of {links.shape[-2]} antennas"
            )
        keywords = keywords | {"user_antennas": size, "streams": each}
        if _skips_nulled(keywords):
            G = _on_used_bands(own, alpha, keywords, used)
        else:
            G = robust_precoding_matrix(own, alpha, **keywords)
        return _taken(G, np.flatnonzero(np.arange(rows) % size < each), 5)

    def _effective_channel(self, links: tf.Tensor, G: tf.Tensor, alpha: Any) -> tf.Tensor:
        """`[batch, rx, rx antennas, tx, streams, symbols, subcarriers]`."""
        # [batch, symbols, subcarriers, rx, rx antennas, tx, streams]
        effective = tf.transpose(links @ G[:, :, :, :, None], [0, 2, 3, 4, 5, 1, 6])
        *sizes, transmitters, streams = effective.shape[1:]
        flat = tf.reshape(effective, [-1, *sizes, transmitters * streams])
        flat = with_faint_gains(flat, tf.reduce_min(alpha, 1), self._streams)
        effective = tf.reshape(flat, [-1, *sizes, transmitters, streams])
        return tf.transpose(effective, [0, 3, 4, 5, 6, 1, 2])

    def _check_shapes(self, x: tf.Tensor, h: tf.Tensor) -> None:
        streams, grid = self._streams, (self._grid.num_ofdm_symbols, self._grid.fft_size)
        used = len(used_subcarriers(self._grid))
        expected = (None, streams.num_rx, None, streams.num_tx, None, None, None)
        if (
            not (h.shape.is_compatible_with(expected) and h.shape[1:].is_fully_defined())
            or 0 in h.shape.as_list()
            or grid[0] % h.shape[-2]
            or (grid[1] % h.shape[-1] and used % h.shape[-1])
        ):
            raise ValueError(
                f"`h` must be [batch, num_rx={streams.num_rx}, num_rx_ant, "
                f"num_tx={streams.num_tx}, num_tx_ant, {_GRID_AXES}], and end in {grid} "
                f"or divisors. Its last axis may also cover the {used} used subcarriers. "
                f"Received: shape {h.shape}"
            )
        batch = None if h.shape[0] == 1 else h.shape[0]
        shape = (batch, streams.num_tx, streams.num_streams_per_tx, *grid)
        if not x.shape.is_compatible_with(shape):
            raise ValueError(
                f"`x` must be [batch, num_tx, num_streams_per_tx, {_GRID_AXES}] = {shape}. "
                f"Received: shape {x.shape}"
            )


def _skips_nulled(keywords: dict[str, Any]) -> bool:
    link = link_with(keywords)
    return bool(group_size_of(link)) or has_floors(link)


def _on_used_bands(h: tf.Tensor, alpha: Any, keywords: dict[str, Any], used: np.ndarray) -> Any:
    """Nulled subcarriers carry nothing, so they count in no group, no rate and no shortfall."""
    count = h.shape[3]

    def on_used(name: str, value: Any, axis: int) -> Any:
        array = checks.as_array(name, value)
        if len(array.shape) < -axis or array.shape[axis] == 1:
            return array
        checks.check_broadcast(name, array.shape[axis:][:1], (count,), "the last axis of `h`")
        return _taken(array, used, axis)

    arrays = {name: x for name, x in keywords.items() if name in AXES and x is not None}
    arrays = {name: on_used(name, x, -1 - len(AXES[name])) for name, x in arrays.items()}
    G = robust_precoding_matrix(
        _taken(h, used, 3), on_used("alpha", alpha, -1), **keywords | arrays
    )
    return _taken(G, next_used(used, count), 3)


def _taken(x: Any, indices: np.ndarray, axis: int) -> Any:
    if np.array_equal(indices, np.arange(x.shape[axis])):
        return x
    return tf.gather(x, indices, axis=axis) if tf.is_tensor(x) else x.take(indices, axis)
