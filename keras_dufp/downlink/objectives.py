"""What is maximised, from the users' rates and weights, `[1, K]`. A weight of 0 does not count.

On a carrier a user's rate is its mean over the bands, and the objective is taken of those means.
"""

from collections.abc import Callable
from dataclasses import dataclass

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.draws import sampled_rows
from keras_dufp.algebra.entrywise import log, over, row_max
from keras_dufp.algebra.perturbed import Perturbed
from keras_dufp.algebra.split import split_product
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.rates import reception

# In bit/s/Hz. The first keeps the logarithm of an unserved user's rate, and its gradient, finite.
_LEAST_RATE, _NO_MINIMUM = 1e-6, 1e9
# A scheduler adds this to each mean rate, so that a user who cannot be reached takes no resources.
LEAST_USEFUL_RATE = 0.01


def _max_min(rates: Matrix, weights: Matrix) -> Matrix:
    on = over(weights, 0)
    return -row_max(-(rates / (weights + 1 - on) + _NO_MINIMUM * (1 - on))) * row_max(on)


OBJECTIVES: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "sum": lambda rates, weights: rates.dot(weights),  # eq. 4
    "proportional_fair": lambda rates, weights: log(rates + _LEAST_RATE).dot(weights),
    "max_min": _max_min,
}


def of_band(
    objective: str | None,
    H: Matrix | Perturbed,
    V: Matrix,
    weights: Matrix,
    max_rate: Matrix | None = None,
) -> Matrix:
    """The objective on exactly the channel H, `[1, 1]`; for None, the rates themselves."""
    rates = reception(*split_product(H, V, V.columns // weights.columns), 1.0).rates(max_rate)
    return rates if objective is None else OBJECTIVES[objective](rates, weights)


@dataclass(frozen=True)
class Drawn:
    """`of_band` on the true channel `centre + sample * spread`."""

    objective: str | None

    def __call__(self, sample: Matrix, centre: Matrix, spread: Matrix, *rest: Matrix) -> Matrix:
        return of_band(self.objective, Perturbed(centre, spread, sample), *rest)


def of_problem(
    objective: str | None, link: Link, each_band: Callable[[str | None, Matrix], tf.Tensor]
) -> tf.Tensor:
    """The objective of each band or carrier on each of B draws, `[n, B]`; for None, `[n K, B]`.

    `each_band` gives that for single bands, from an objective and weights. A fair objective leaves
    out the users who have no channel.
    """
    bands, weights = link.bands, link.weights
    if objective not in ("sum", None):
        weights = weights * over(bands.over_carrier(link.gain))
    if bands.length == 1:
        return each_band(objective, weights)
    if objective in ("sum", None):
        return bands.means(each_band(objective, weights), 1 if objective else link.users)
    rates, weights = (
        sampled_rows(bands.means(x, link.users), link.users)
        for x in (each_band(None, weights), tf.reshape(weights.unpack([-1]), [-1, 1]))
    )
    return OBJECTIVES[objective](rates, weights).data[:, 0, 0]


def exact(objective: str | None, link: Link, V: Matrix) -> tf.Tensor:
    """`of_problem` on the link's own channel, as one draw."""

    def each_band(objective: str | None, weights: Matrix) -> tf.Tensor:
        values = of_band(objective, link.H, link.bands.spread(V), weights, link.max_rate)
        return tf.reshape(values.unpack([-1]), [-1, 1])

    return of_problem(objective, link, each_band)
