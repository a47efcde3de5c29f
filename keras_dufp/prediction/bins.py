"""From antennas and bands to bins of beam and delay, and back.

Few paths share a bin, so its Doppler spectrum is narrow, and it is easier to predict than an entry.
Soundings are `[users, T, N, F, L]` in complex128 throughout this package.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

Nest = TypeVar("Nest")


def to_bins(x: tf.Tensor) -> tf.Tensor:
    """The unitary transform over bands and antennas, the last two axes."""
    return scaled(tf.signal.fft2d(x), tf.math.rsqrt(count_of(x, -2, -1)))


def from_bins(bins: tf.Tensor) -> tf.Tensor:
    return scaled(tf.signal.ifft2d(bins), tf.sqrt(count_of(bins, -2, -1)))


def flat(x: tf.Tensor) -> tf.Tensor:
    """With the last two axes as one."""
    *rest, bands, antennas = sizes_of(x)
    return tf.reshape(x, [*rest, bands * antennas])


def unflat(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """The inverse of `flat`, for the bands and antennas of `like`."""
    return tf.reshape(x, [*sizes_of(x)[:-1], *sizes_of(like)[-2:]])


def sizes_of(x: tf.Tensor) -> list:
    """Numbers where they are known, and tensors where not."""
    sizes = zip(x.shape, tf.unstack(tf.shape(x)), strict=True)
    return [found if known is None else known for known, found in sizes]


def count_of(x: tf.Tensor, *axes: int) -> tf.Tensor:
    sizes = sizes_of(x)
    return as_real(math.prod(sizes[axis] for axis in axes))


def each(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Values for the first axes of `like`, ready to broadcast over its others."""
    return values[(..., *[None] * (like.shape.rank - values.shape.rank))]


def scaled(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Complex `x` times a real factor."""
    return x * tf.cast(factor, x.dtype)


def phasor(turns: tf.Tensor) -> tf.Tensor:
    return tf.complex(tf.cos(angle := 2 * math.pi * turns), tf.sin(angle))


def turns_of(x: tf.Tensor) -> tf.Tensor:
    return tf.math.atan2(tf.math.imag(x), tf.math.real(x)) / (2 * math.pi)


def abs2(x: tf.Tensor) -> tf.Tensor:
    return tf.math.real(x * tf.math.conj(x))


def as_real(x: tf.Tensor | float) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64)


def as_complex(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(as_real(x), tf.complex128)


def chosen(condition: tf.Tensor, if_so: Nest, otherwise: Nest) -> Nest:
    """For each user, its part of one of two nests."""
    return tf.nest.map_structure(lambda a, b: tf.where(each(condition, a), a, b), if_so, otherwise)


def if_needed(needed: tf.Tensor, compute: Callable[[], Nest], otherwise: Nest) -> Nest:
    """`chosen`, which costs nothing if no user needs it."""
    # Inlined, each of its operations would be optimised and visited all the same.
    apart = tf.function(compute, autograph=False, experimental_attributes={"_noinline": True})
    result = tf.cond(
        tf.reduce_any(needed), lambda: chosen(needed, apart(), otherwise), lambda: otherwise
    )
    return tf.nest.map_structure(lambda x, like: tf.ensure_shape(x, like.shape), result, otherwise)
