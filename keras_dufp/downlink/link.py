"""The downlink problem, rescaled so that the total power and each user's noise are 1.

Real cells have gains near 1e-16 and noise near 1e-13. Rescaling first keeps every later
product inside the range of float32, and makes results independent of the caller's units.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands, Matrix, constant, pack
from keras_dufp.algebra.entrywise import maximum, minimum, over, row_max, sqrt
from keras_dufp.algebra.family import mean_diagonals, pack_family
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.algebra.matrix import in_order
from keras_dufp.algebra.one_group import bands_of
from keras_dufp.algebra.span import dense
from keras_dufp.downlink.entries import NO_BOUND, entries_of
from keras_dufp.downlink.parameters import (
    AXES,
    LIMITS,
    TABLE,
    Keywords,
    group_size_of,
    matrix_size,
    objective_of,
    rank_of,
)
from keras_dufp.downlink.structure import Structure, structure_of

# The paper's step sizes and DL-UI's regulariser are stated for power 10 and noise 1.
REFERENCE_SNR = 10.0
# Added to a divisor that may be 0. Its square still fits in float32.
TINY = 1e-15


class Probes(NamedTuple):
    """For each group of bands. Where bands have probes of their own, it has those of each band."""

    forms: Matrix  # A `family`, each of norm 1
    floor: Matrix | None  # [1, P], in the units of those forms
    cap: Matrix | None
    unit: Matrix  # [1, P]: what a reading of 1 adds to the caller's mean reading
    number: int  # The caller's P


class Goal(NamedTuple):
    """The user's own problem. The defaults are the sum rate. Matrices are for each group."""

    objective: str = "sum"
    objective_values: tf.Tensor | None = None
    circuit_power: Matrix | None = None  # [1, 1], in the caller's units
    min_rate: Matrix | None = None  # [1, K]
    demand: Matrix | None = None  # [1, K]
    probes: Probes | None = None


class Link(NamedTuple):
    """One batch of problems.

    K users have N neighbouring columns each, and L antennas make up S equal sites. In the paper's
    cell N = S = 1, and user k receives `h_k^H V x` plus noise. On a carrier, the first fields have
    a matrix for each band. The others, and V, have one for each group of bands.
    """

    H: Matrix  # [L, K N]
    weights: Matrix  # [1, K]
    error_variance: Matrix  # [1, K]: the mean of the diagonal of C_k
    error_profile: Matrix | None  # [L, K]: that diagonal, if it is uneven and all of C_k
    error_covariance: Matrix | None  # All C_k, as a `family`
    max_rate: Matrix | None  # [1, K]
    presence: Matrix  # [1, 1]: the band's share of its carrier; 0 for one that fills up a group
    root_noise: Matrix  # [1, K], in the caller's units

    limits: tuple[Matrix, ...]  # Any of [1, L], [1, S] and the total, [1, 1], in that order
    serving: Matrix | None  # [S, K]: 1 where a site may send to a user
    streams: Matrix | None  # [1, K N]: 1 where a column of V may be used
    total_streams: Matrix | None  # [1, 1]
    root_power: Matrix  # [1, 1], in the caller's units

    goal: Goal
    structure: Structure
    bands: Bands
    batch_shape: tf.Tensor  # The caller's axes before [L, K N]
    score_shape: tf.Tensor  # The same without a carrier's bands

    @property
    def users(self) -> int:
        return self.weights.columns

    @property
    def user_antennas(self) -> int:
        return self.structure.user_antennas

    @property
    def has_goal(self) -> bool:
        """Whether more is asked for than the sum rate within limits."""
        goal = self.goal
        terms = goal.min_rate or goal.demand or goal.probes or self.structure.has_common_stream
        return goal.objective != "sum" or bool(terms)

    @property
    def has_floors(self) -> bool:
        return bool(self.goal.min_rate or (self.goal.probes and self.goal.probes.floor))

    @property
    def is_on(self) -> Matrix:
        """For each group, 1 for the users who have a weight and a channel on its carrier."""
        return over(self.mean(over(self.weights, 0) * over(self.gain)), 0)

    def mean(self, x: Matrix) -> Matrix:
        """For each group, the mean over all bands of its carrier."""
        if self.bands.length == 1:
            return x
        return self.bands.over_groups(self.bands.sums(x * self.presence))

    def with_objective(self, objective: str) -> "Link":
        return self._replace(goal=self.goal._replace(objective=objective))

    @property
    def gain(self) -> Matrix:
        """The power of each user's channel, `[1, K]`."""
        return group_sums(self.H.column_power, self.users)

    @property
    def channel_scale(self) -> Matrix:
        """The factor from the caller's channel to the rescaled one, `[1, K N]`."""
        return self.each_stream(self.bands.spread(self.root_power) / self.root_noise)

    def each_stream(self, row: Matrix) -> Matrix:
        """`[1, K N]`, from a value for each user."""
        return widened(row, self.H.columns)

    def responses(self, V: Matrix) -> Matrix:
        """`H^H V` in each band, `[K N, K N]`."""
        return self.bands.adjoint_product(self.H, V)

    def served_part(self, V: Matrix) -> Matrix:
        """V without the entries that `serving` forbids."""
        if self.serving is None:
            return V
        return V * self.each_stream(widened(self.serving.T, self.H.rows).T)

    def with_unit_weights(self) -> "Link":
        """The same problem with a greatest weight of 1, which keeps the loads in range."""
        greatest = self.bands.over_carrier(row_max(self.weights), tf.reduce_max)
        return self._replace(weights=self.weights / (greatest + TINY))

    def rescaled(self, beamformer: tf.Tensor) -> Matrix:
        """V, from `[..., L, K N]` in the caller's units. A group takes the mean of its bands."""
        return self.bands.packed_means(beamformer, like=self.H) / self.root_power

    def beamformer(self, V: Matrix) -> tf.Tensor:
        """V as complex `[..., L, K N]`, in the caller's units."""
        return self.bands.unpack(self.bands.spread(dense(V) * self.root_power), self.batch_shape)


def link_of(problem: Keywords, dtype: tf.DType | str) -> Link:
    """Rescale a checked problem or a state. `dtype` is the real type to compute in."""
    channel, dtype = tf.convert_to_tensor(problem["channel"]), tf.as_dtype(dtype)
    if None in channel.shape[-rank_of(problem) :]:
        raise ValueError(
            "The numbers of antennas, users and a carrier's bands must be known when the model "
            f"is traced. Received: channel of shape {channel.shape}"
        )
    size, (antennas, columns) = group_size_of(problem), matrix_size(problem)
    bands = bands_of(channel.shape[-3], size) if size else Bands()
    H = pack(bands.padded(tf.reshape(channel, [-1, antennas, columns]), 0.0), dtype)
    plain = {"noise": 1.0, "weights": 1.0, "error_variance": 0.0}
    plain |= {"power": 1.0} if problem.keys().isdisjoint(LIMITS) else {}
    entries = entries_of({**plain, **problem}, dtype)

    def given(name: str) -> Matrix | None:
        return packed(name) if name in entries else None

    def packed(name: str) -> Matrix:
        row, axes = TABLE[name], entries[name].shape[entries[name].shape.rank - len(AXES[name]) :]
        sides = [1, columns] if name == "stream_mask" else [1, 1, *axes][-max(len(axes), 2) :]
        x = bands.padded(tf.reshape(entries[name], [-1, *sides]), row.padding)
        if row.is_complex:
            return pack_family(x, dtype)
        return pack(bands.least(x) if row.binds_precoder else x, like=H)

    # With no total limit, the unit of power is the most that the other limits allow.
    limits = [packed(name) for name in LIMITS[1:] if name in entries]
    power = given("power") or reduce(minimum, (limit.row_sums for limit in limits))
    total = [constant(np.ones((1, 1)), dtype)] if "power" in entries else []
    root_power, root_noise = sqrt(power), sqrt(packed("noise"))
    scale = bands.spread(root_power) / root_noise

    variance = packed("error_variance") * scale * scale
    if profile := given("error_profile"):
        profile = profile.T * scale * scale
        variance = profile.column_sums / antennas
    if covariance := given("error_covariance"):
        covariance = covariance * scale.T * scale.T
        variance = mean_diagonals(covariance).like(H)

    presence = constant(np.ones((1, 1)), dtype)
    if bands.length > 1:
        ones = tf.ones_like(tf.reshape(entries["noise"][..., 0], [-1, 1, 1]))
        presence = pack(bands.padded(ones / bands.length, 0.0), like=H)

    weights, serving = packed("weights"), given("serving")
    link = Link(
        H=in_order(H * widened(scale, columns)),
        weights=weights * bands.spread(over(serving.column_sums, 0)) if serving else weights,
        error_variance=variance,
        error_profile=profile,
        error_covariance=covariance,
        max_rate=given("max_rate"),
        presence=presence,
        root_noise=root_noise,
        limits=(*(limit / power for limit in limits), *total),
        serving=serving,
        streams=given("stream_mask"),
        total_streams=given("stream_limit"),
        root_power=root_power,
        goal=Goal(),
        structure=structure_of(problem),
        bands=bands,
        batch_shape=tf.shape(channel)[:-2],
        score_shape=tf.shape(channel)[: -rank_of(problem)],
    )
    values = entries.get("objective_values")
    means = {
        x: link.mean(packed(x)) for x in ("circuit_power", "min_rate", "demand") if x in entries
    }
    goal = Goal(
        objective=objective_of(problem),
        objective_values=None if values is None else tf.reshape(values, [-1, values.shape[-1]])[0],
        probes=_probes(link, problem, given) if "probes" in entries else None,
        **means,
    )
    return link._replace(goal=goal)


def _probes(link: Link, problem: Keywords, given: Callable[[str], Any]) -> Probes:
    bands, forms, floor, cap = link.bands, *map(given, ("probes", "probe_floor", "probe_cap"))
    # Squares of a path loss would underflow, so the greatest entry is taken out first.
    greatest = row_max(maximum(forms, -forms))
    forms = forms / (greatest + (1 - over(greatest, 0)))
    norm = sqrt(maximum(forms.abs2.row_sums, 1))
    unit = ((greatest + (1 - over(greatest, 0))) * norm).T.like(link.H)
    unit *= bands.spread(link.root_power.abs2)
    floor, cap = (x and minimum(x, unit * NO_BOUND**0.5) / unit for x in (floor, cap))
    forms, unit = forms / norm, unit * link.presence
    if bands.size > 1 and (1, 1, *problem["probes"].shape)[-4] > 1:
        floor, cap, unit = (x and bands.side_by_side(x).like(link.H) for x in (floor, cap, unit))
        return Probes(bands.stacked(forms), floor, cap, unit, forms.rows)
    floor, cap = floor and bands.maxima(floor), cap and -bands.maxima(-cap)
    return Probes(bands.sums(forms) / bands.size, floor, cap, bands.sums(unit), forms.rows)
