"""The downlink problem, rescaled so that the total power and each user's noise are 1.

Real cells have gains near 1e-16 and noise near 1e-13. Rescaling first keeps every later
product inside the range of float32, and makes results independent of the caller's units.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Bands, Matrix
from keras_dufp.algebra.entrywise import over, row_max
from keras_dufp.algebra.groups import group_sums, widened
from keras_dufp.algebra.span import dense
from keras_dufp.downlink.structure import Structure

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
    lacks_mean: Matrix | None = None  # [1, K], for each band: see `statistical`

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
    def scale(self) -> Matrix:
        """The factor from each user's channel to the rescaled one, `[1, K]`."""
        return self.bands.spread(self.root_power) / self.root_noise

    @property
    def channel_scale(self) -> Matrix:
        return self.each_stream(self.scale)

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

    def variances(self) -> tf.Tensor:
        """`error_variance` as `[..., K]`, in the caller's units."""
        return self.bands.unpack(self.error_variance / self.scale.abs2, self.batch_shape)[..., 0, :]

    def beamformer(self, V: Matrix) -> tf.Tensor:
        """V as complex `[..., L, K N]`, in the caller's units."""
        return self.bands.unpack(self.bands.spread(dense(V) * self.root_power), self.batch_shape)
