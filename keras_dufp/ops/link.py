"""The packed state of a downlink, rescaled so that the power limit and each noise are 1.

Real cells have gains near 1e-16 and noise near 1e-13. Rescaling first keeps every later
product inside the range of float32, and makes results independent of the caller's units.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import tensorflow as tf

from keras_dufp.ops import packed, tiles
from keras_dufp.ops.tracing import stored, stored_in_order

PARAMETERS = ("power", "noise", "error_variance", "weights")

# The paper's step sizes and DL-UI's regulariser are stated for power 10 and noise 1.
REFERENCE_SNR = 10.0


class Link(NamedTuple):
    """One batch of problems, and the current iterate.

    `root_power` and `root_noise` are in the caller's units, and all else is rescaled. `gram` and
    `gains` are set only while `ops.iterate` works in the span of the channels.
    """

    channel: tf.Tensor
    error_variance: tf.Tensor
    weights: tf.Tensor
    root_power: tf.Tensor
    root_noise: tf.Tensor
    beamformer: tf.Tensor | None = None
    g: tf.Tensor | None = None
    u: tf.Tensor | None = None
    gram: tf.Tensor | None = None
    gains: tf.Tensor | None = None

    @property
    def antennas(self) -> int:
        return self.channel.shape[packed.ROWS] // 2

    @property
    def users(self) -> int:
        return self.channel.shape[packed.COLUMNS]

    @property
    def batch_last(self) -> bool:
        return packed.is_batch_last(self.channel)

    @property
    def channel_scale(self) -> tf.Tensor:
        """The factor from the caller's channel to the rescaled one."""
        return self.root_power / self.root_noise

    def with_layout(self, batch_last: bool) -> "Link":
        return Link(*(x if x is None else packed.with_layout(x, batch_last) for x in self))

    def tiled(self) -> "Link":
        """This link in tiles, if they suit. It must have no iterate yet."""
        if not tiles.suits(self.channel.shape[::3].num_elements(), self.antennas, self.users):
            return self
        # Zero channels with parameters of 1 are a harmless problem to fill the last tile with.
        parameters = (tiles.tile(x, fill=1) for x in self[1 : Link._fields.index("beamformer")])
        return Link(stored_in_order(tiles.tile(self.channel)), *parameters)

    def with_beamformer(self, beamformer: tf.Tensor) -> "Link":
        """Set the iterate from `[..., L, K]` in the caller's units."""
        return self._replace(beamformer=stored(self.pack(beamformer) / self.root_power))

    def pack(self, x: tf.Tensor) -> tf.Tensor:
        """Pack `[..., rows, K]` in this link's layout and precision."""
        x = _pack(x, self.batch_last, tiles.is_tiled(self.channel))
        return tf.cast(x, self.channel.dtype)

    def physical_beamformer(self, batch_shape: tf.Tensor | list[int]) -> tf.Tensor:
        """The iterate as complex `[..., L, K]`, in the caller's units."""
        return packed.unpack(self.beamformer * self.root_power, batch_shape)


def make_link(
    channel: tf.Tensor,
    power: tf.Tensor | float = 1.0,
    noise: tf.Tensor | float = 1.0,
    error_variance: tf.Tensor | float = 0.0,
    weights: tf.Tensor | float = 1.0,
    *,
    dtype: tf.DType | str | None = None,
    batch_last: bool | None = None,
    may_tile: bool = False,
) -> Link:
    """Rescale and pack a problem.

    Args:
        channel: Complex `[..., L, K]`, or real `[..., 2 L, K]` with the real parts first.
        power: Broadcasts to `[...]`.
        noise, error_variance, weights: Broadcast to `[..., K]`.
        dtype: The real type to compute in. By default, the precision of `channel`.
        batch_last: The layout. By default, the faster one for this size.
        may_tile: Whether to use `ops.tiles` where they suit.
    """
    rows, users = channel.shape[-2:]
    if rows is None or users is None:
        raise ValueError(
            "The numbers of antennas and users must be known when the model is traced. "
            f"Received: channel of shape {channel.shape}"
        )
    antennas = rows if channel.dtype.is_complex else rows // 2
    if batch_last is None:
        batch_last = packed.prefers_batch_last(antennas, users)
    layout = (
        batch_last,
        may_tile and tiles.suits(channel.shape[:-2].num_elements(), antennas, users),
    )
    dtype = tf.as_dtype(dtype or channel.dtype.real_dtype)
    # Adding zeros broadcasts as `tf.broadcast_to` does, and every export format has it.
    zeros = tf.zeros(tf.shape(channel)[:-2], dtype)[..., None]

    def spread(value: tf.Tensor, count: int) -> tf.Tensor:
        full = value + zeros + tf.zeros([count], dtype)
        return _pack(tf.reshape(full, [-1, 1, count]), *layout, fill=1)

    root_power = spread(tf.sqrt(as_real(power, dtype))[..., None], 1)
    root_noise = spread(tf.sqrt(as_real(noise, dtype)), users)
    scale = root_power / root_noise
    return Link(
        channel=stored_in_order(tf.cast(_pack(channel, *layout), dtype) * scale),
        error_variance=spread(as_real(error_variance, dtype), users) * scale * scale,
        weights=spread(as_real(weights, dtype), users),
        root_power=root_power,
        root_noise=root_noise,
    )


def _pack(x: tf.Tensor, batch_last: bool, tiled: bool, fill: int = 0) -> tf.Tensor:
    return tiles.tile(packed.pack(x, False), fill) if tiled else packed.pack(x, batch_last)


def link_of(problem: Mapping[str, tf.Tensor], **options: Any) -> Link:
    """`make_link` on the entries of a state, with its beamformer if it has one."""
    given = {name: problem[name] for name in PARAMETERS if name in problem}
    link = make_link(problem["channel"], **given, **options)
    return link.with_beamformer(problem["beamformer"]) if "beamformer" in problem else link


def as_real(value: tf.Tensor | float, dtype: tf.DType) -> tf.Tensor:
    """Convert to `dtype` without a detour through float32."""
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype)
