"""The rates, powers and readings of a beamformer, and the objective's slopes in them."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import maximum, zeros_like
from keras_dufp.algebra.linear import Linear, unknowns
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import decoding, forms, outage
from keras_dufp.downlink.constraints import Margins
from keras_dufp.downlink.decoding import Caution, Decoding
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import WITHOUT_CURVATURE, Outcome
from keras_dufp.downlink.slopes import Slopes, slopes_of

# A reading is differenced as if it were at least this share of the most that it could be.
_FAINT_READING = 1e-2


class Measured(NamedTuple):
    V: Matrix
    caution: Caution
    decodings: list[Decoding]
    x: dict[str, Linear]  # See `unknowns_of`
    margins: Margins
    slopes: Slopes


def prices_each_rate(link: Link) -> bool:
    """Whether each rate's price answers to a step. If not, only their priced sum is an unknown.

    Proportional fairness bends so little that on a carrier it does not repay K gradients.
    """
    goal = link.goal
    if goal.min_rate or goal.demand or link.structure.has_common_stream:
        return True
    if goal.objective == "proportional_fair":
        return link.bands.length == 1
    return goal.objective == "max_min" or goal.objective not in WITHOUT_CURVATURE


def extra_sizes(link: Link) -> dict[str, int]:
    """Of the unknowns beside V: see `constraints`."""
    sizes = {
        "shortfall": int(link.has_floors),
        "level": int(link.goal.objective == "max_min"),
        "shares": link.users * link.structure.has_common_stream,
    }
    return {name: size for name, size in sizes.items() if size}


def unknowns_of(
    link: Link, powers: Matrix, read: Matrix | None, rates: list[Matrix], extras: Matrix | None
) -> dict[str, Linear]:
    """The powers, the readings, the private and the common rates, and the extras."""
    values = {
        "powers": powers,
        "readings": read,
        **dict(zip(("rates", "common"), rates, strict=False)),
    }
    if not prices_each_rate(link):
        values["rates"] = zeros_like(powers[:, :1])
    if extras:
        sizes = extra_sizes(link)
        parts = map(extras.holding, tf.split(extras.data, list(sizes.values()), 2))
        values |= zip(sizes, parts, strict=True)
    return unknowns({name: x.small for name, x in values.items() if x})


def measure(link: Link, V: Matrix, extras: Matrix | None, caution: Caution) -> Measured:
    goal, decodings = link.goal, decoding.decodings(link, V, caution)
    rates = [link.mean(x.rates).small for x in decodings]
    powers, read = forms.powers(link, V), forms.readings(link, V)
    x, margins = unknowns_of(link, powers, read, rates, extras), _margins(link, V, rates, caution)

    total = rates[0] + x["shares"].value if "shares" in x else rates[0]
    # Each rate has a price of its own here, which bears a sharper corner than `max_rate` does.
    counted = goal.demand and decoding.soft_minimum(
        total, goal.demand + margins.rates, caution.softness**2
    )
    at = forms.outcome(link, counted.value if counted else total, powers[:, :1], read)
    reach = _reach(link, at, powers[:, :1]) if prices_each_rate(link) else None
    slopes = slopes_of(goal.objective, at, reach)
    # Max-min fairness raises the level, and the rates follow through its rows.
    slopes = slopes._replace(rates=slopes.rates * link.is_on * float("level" not in x))
    if counted:
        bend = maximum(slopes.rates, 0) * counted.bend
        bend += slopes.bend_of_rates * counted.slope.abs2 if slopes.bend_of_rates else 0.0
        slopes = slopes._replace(rates=slopes.rates * counted.slope, bend_of_rates=bend)
    return Measured(V, caution, decodings, x, margins, slopes)


def _margins(link: Link, V: Matrix, rates: list[Matrix], caution: Caution) -> Margins:
    goal = link.goal
    if not (goal.min_rate or goal.demand or goal.objective == "max_min"):
        return Margins()
    found = outage.outages(link, V, caution.gamma)
    of_least = [x - y.of_least(caution.gamma) for x, y in zip(rates, found, strict=True)]
    return Margins(rates[0] - found[0].quantile, of_least[0], of_least[-1])


def _reach(link: Link, at: Outcome, power: Matrix) -> Matrix | None:
    if not (at.power and at.readings and link.goal.probes):
        return at.power
    most = forms.outcome(link, at.rates, power, power + zeros_like(link.goal.probes.unit)).readings
    assert most is not None
    return beside([at.power, maximum(at.readings, -at.readings) + _FAINT_READING * most])
