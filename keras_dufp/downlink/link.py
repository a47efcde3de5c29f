"""The downlink problem, rescaled so that the total power and each user's noise are 1.

Real cells have gains near 1e-16 and noise near 1e-13. Rescaling first keeps every later
product inside the range of float32, and makes results independent of the caller's units.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, pack
from keras_dufp.algebra.batches import for_many_scalings
from keras_dufp.algebra.entrywise import over, row_max
from keras_dufp.algebra.family import pack_family
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.algebra.matrix import in_order
from keras_dufp.algebra.span import dense
from keras_dufp.downlink.parameters import trailing_shape, user_antennas_of

# The paper's step sizes and DL-UI's regulariser are stated for power 10 and noise 1.
REFERENCE_SNR = 10.0


class Link(NamedTuple):
    """One batch of problems, and the current iterate.

    K users have N neighbouring columns each, and L antennas make up S equal sites. In the paper's
    cell N = S = 1, and user k receives `h_k^H V x` plus noise.
    """

    H: Any  # [L, K N]: a Matrix or a Span
    weights: Matrix  # [1, K]
    error_variance: Matrix  # [1, K]: the mean of the diagonal of C_k
    error_profile: Matrix | None  # [L, K]: that diagonal, if it is uneven and all of C_k
    error_covariance: Matrix | None  # All C_k, as a `family`
    limits: tuple[Matrix, ...]  # Any of [1, L], [1, S] and the total, [1, 1], in that order
    serving: Matrix | None  # [S, K]: 1 where a site may send to a user
    is_exclusive: bool  # Whether it is known that no user has two sites
    user_antennas: int
    streams: Any  # For N > 1, [1, K N]: 1 where a column of V may be used
    root_power: Matrix  # [1, 1], in the caller's units
    root_noise: Matrix  # [1, K], in the caller's units
    V: Any = None  # [L, K N], of the type of H
    auxiliaries: Any = None
    memory: dict[str, Any] = {}  # noqa: RUF012 (never changed in place)

    @property
    def has_one_limit(self) -> bool:
        return len(self.limits) == 1 and self.limits[0].columns == 1

    @property
    def treats_antennas_alike(self) -> bool:
        """Then the best V lies in the span of the channels."""
        special = self.serving or self.error_profile or self.error_covariance
        return self.has_one_limit and special is None

    @property
    def is_textbook(self) -> bool:
        return self.treats_antennas_alike and self.user_antennas == 1

    @property
    def allowed(self) -> Matrix:
        """`serving` for each entry of V."""
        assert self.serving is not None
        return widened(widened(self.serving.T, self.H.rows).T, self.H.columns)

    @property
    def gain(self) -> Matrix:
        """The power of each user's channel, `[1, K]`."""
        return group_sums(self.H.column_power, self.weights.columns)

    @property
    def channel_scale(self) -> Matrix:
        """The factor from the caller's channel to the rescaled one, `[1, K N]`."""
        return widened(self.root_power / self.root_noise, self.H.columns)

    def with_unit_weights(self) -> "Link":
        """The same problem with a greatest weight of 1, which keeps the loads in range."""
        return self._replace(weights=self.weights / (row_max(self.weights) + 1e-15))

    def rescaled(self, beamformer: tf.Tensor) -> Matrix:
        """V, from `[..., L, K N]` in the caller's units."""
        return pack(beamformer, like=self.H) / self.root_power

    def beamformer(self, batch_shape: tf.Tensor | list[int]) -> tf.Tensor:
        """V as complex `[..., L, K N]`, in the caller's units."""
        return (dense(self.V) * self.root_power).unpack(batch_shape)


def link_of(problem: Mapping[str, Any], dtype: tf.DType | str) -> Link:
    """Rescale a problem or a state. `dtype` is the real type to compute in."""
    channel, dtype = problem["channel"], tf.as_dtype(dtype)
    if None in channel.shape[-2:]:
        raise ValueError(
            "The numbers of antennas and users must be known when the model is traced. "
            f"Received: channel of shape {channel.shape}"
        )
    H, size = pack(tf.convert_to_tensor(channel), dtype), user_antennas_of(problem)
    H = for_many_scalings(H) if "serving" in problem else H
    zeros = tf.zeros(tf.shape(channel)[:-2], dtype)

    def full(name: str, value: Any = None) -> tf.Tensor:
        """A parameter as `[n, *its axes]`. Adding zeros broadcasts in every export format."""
        shape, value = trailing_shape(name, problem), problem[name] if value is None else value
        value = as_real(value, dtype) + zeros[(..., *[None] * len(shape))] + tf.zeros(shape, dtype)
        return tf.reshape(value, [-1, *[1] * (2 - len(shape)), *shape])

    def given(name: str, default: float | None = None) -> Any:
        absent = name not in problem and default is None
        return None if absent else pack(full(name, problem.get(name, default)), like=H)

    # With no total limit, the unit of power is the most that the other limits allow.
    limits = [full(name) for name in ("antenna_power", "site_power") if name in problem]
    has_total = "power" in problem or not limits
    sums = [tf.reduce_sum(limit, -1, keepdims=True) for limit in limits]
    power = full("power", problem.get("power", 1)) if has_total else reduce(tf.minimum, sums)
    limits = [limit / power for limit in limits]
    root_power, root_noise = tf.sqrt(power), tf.sqrt(full("noise", problem.get("noise", 1)))
    scale = pack(root_power / root_noise, like=H)

    variance, profile, covariance = given("error_variance", 0) * scale * scale, None, None
    if "error_profile" in problem:
        profile = given("error_profile").T * scale * scale
        variance = profile.column_sums / H.rows
    if "error_covariance" in problem:
        C = tf.convert_to_tensor(problem["error_covariance"])
        factor = tf.transpose(root_power / root_noise, [0, 2, 1])[..., None]
        real, imag = (
            full("error_covariance", x) * factor * factor
            for x in (tf.math.real(C), tf.math.imag(C))
        )
        covariance = pack_family(tf.complex(real, imag), dtype)
        diagonal = real * tf.constant(np.eye(H.rows) / H.rows, dtype)
        variance = pack(tf.reduce_sum(diagonal, [2, 3])[:, None], like=H)

    weights, serving, streams = given("weights", 1), given("serving"), None
    if size > 1:
        mask = problem.get("stream_mask", np.arange(size) < problem.get("streams", size))
        streams = pack(tf.reshape(full("stream_mask", mask), [-1, 1, H.columns]), like=H)
    total = [constant(np.ones((1, 1)), dtype)] if has_total else []
    link = Link(
        H=in_order(H * widened(scale, H.columns)),
        weights=weights if serving is None else weights * over(serving.column_sums, 0),
        error_variance=variance,
        error_profile=profile,
        error_covariance=covariance,
        limits=(*(pack(limit, like=H) for limit in limits), *total),
        serving=serving,
        is_exclusive=problem.get("is_exclusive", False),
        user_antennas=size,
        streams=streams,
        root_power=pack(root_power, like=H),
        root_noise=pack(root_noise, like=H),
    )
    return (
        link._replace(V=link.rescaled(problem["beamformer"])) if "beamformer" in problem else link
    )


def as_real(value: Any, dtype: tf.DType) -> tf.Tensor:
    """Convert to `dtype` without a detour through float32."""
    if isinstance(value, np.ndarray):
        return tf.constant(value.astype(dtype.as_numpy_dtype))
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype)
