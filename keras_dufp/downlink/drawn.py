"""Rates and objectives on given or drawn true channels. Draws lie on the last axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.draws import sampled_rows
from keras_dufp.algebra.entrywise import log2_1p, minimum, over, zeros_like
from keras_dufp.algebra.perturbed import Perturbed
from keras_dufp.algebra.split import split_product
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import forms, sharing
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import OBJECTIVES, OF_RATES_ALONE, Outcome
from keras_dufp.downlink.rates import reception

# From an objective and the weights, its value in each band. For None it gives the bands' rates.
EachBand = Callable[[str | None, Matrix], tf.Tensor]


def of_band(
    objective: str | None,
    H: Matrix | Perturbed,
    V: Matrix,
    weights: Matrix,
    max_rate: Matrix | None = None,
) -> Matrix:
    """An objective of the rates on exactly the channel H, `[1, 1]`.

    For None it gives the rates themselves, and after them any common rate.
    """
    count = (H.centre if isinstance(H, Perturbed) else H).columns
    private = V if V.columns == count else V[:, :count]
    heard = reception(*split_product(H, private, count // weights.columns), 1.0)
    rates = heard.rates(max_rate)
    if V.columns > count:
        signal, _ = split_product(H, V[:, count] + zeros_like(private), 1)
        common = log2_1p(signal.gram.entries / (heard.own.gram + heard.interference).entries)
        common, on = minimum(common, max_rate) if max_rate else common, over(weights, 0)
        return beside([rates, sharing.least(common, on) * over(on.row_sums, 0)])
    return rates if objective is None else OBJECTIVES[objective](Outcome(rates, weights))


@dataclass(frozen=True)
class Drawn:
    """`of_band` on the true channel `centre + sample * spread`."""

    objective: str | None

    def __call__(self, sample: Matrix, centre: Matrix, spread: Matrix, *rest: Matrix) -> Matrix:
        return of_band(self.objective, Perturbed(centre, spread, sample), *rest)


def of_problem(objective: str | None, link: Link, V: Matrix, each_band: EachBand) -> tf.Tensor:
    """The objective of each band or carrier on each of B draws, `[n, B]`; for None, `[n K, B]`.

    A fair objective leaves out the users who have no channel.
    """
    bands, goal, weights = link.bands, link.goal, link.weights
    is_plain = goal.demand is None and not link.structure.has_common_stream
    if objective not in ("sum", None) or not is_plain:
        weights = weights * over(bands.over_carrier(link.gain))
    if is_plain and bands.length == 1 and objective in (*OF_RATES_ALONE, None):
        return each_band(objective, weights)
    if is_plain and objective in ("sum", None):
        return bands.means(each_band(objective, weights), 1 if objective else link.users)

    count = link.users + link.structure.has_common_stream
    rates = sampled_rows(bands.means(each_band(None, weights), count), count)
    at = outcome(link, V, rates[:, : link.users])
    floors, demand = (x and of_carriers(link, x) for x in (goal.min_rate, goal.demand))
    if count > link.users:
        rates = sharing.shared(goal.objective, at, rates[:, link.users], floors, demand)
    rates = minimum(rates, demand) if demand else rates
    values = rates if objective is None else OBJECTIVES[objective](at._replace(rates=rates))
    return tf.reshape(values.data, [-1, values.data.shape[-1]])


def outcome(link: Link, V: Matrix, rates: Matrix) -> Outcome:
    """For each carrier, with these sampled rates."""
    at = forms.outcome(link, V.power, V.power, forms.readings(link, V))
    return tf.nest.map_structure(lambda x: of_carriers(link, x), at)._replace(rates=rates)


def of_carriers(link: Link, x: Any) -> Any:
    """From a row that all groups of a carrier share."""
    if not isinstance(x, Matrix):
        return x
    first = tf.reshape(x.unpack([-1]), [-1, link.bands.groups, x.columns])[:, 0]
    return sampled_rows(tf.reshape(first, [-1, 1]), x.columns)


def exact(objective: str | None, link: Link, V: Matrix) -> tf.Tensor:
    """`of_problem` on the link's own channel, as one draw."""

    def each_band(objective: str | None, weights: Matrix) -> tf.Tensor:
        values = of_band(objective, link.H, link.bands.spread(V), weights, link.max_rate)
        return tf.reshape(values.unpack([-1]), [-1, 1])

    return of_problem(objective, link, V, each_band)
