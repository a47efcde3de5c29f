"""The objective and the constraints as a small problem in the rates and forms."""

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import maximum, minimum, over, zeros_like
from keras_dufp.algebra.linear import Linear, joined
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import constraints, forms
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.measurement import Measured, prices_each_rate
from keras_dufp.downlink.prices import Bend, Market

# What all floors together are worth, in units of the objective's scale. A problem that would need
# more counts as infeasible.
SHORTFALL_PRICE = 300.0
# Of the level and the shares, beside that of the rates.
_INERTIA = 0.1
# Of the floors that is met; and the least share of that which one step leaves.
_LEAST_SHARE, _LEAST_RATIO = 1e-6, 0.25


def callers_forms(link: Link, at: Measured) -> Linear:
    """The caller's mean power and readings, as far as each group adds to them."""
    parts = [at.x["powers"][:1] * forms.power_unit(link).small]
    if probes := link.goal.probes:
        each, count = at.x["readings"] * probes.unit.small, probes.number
        first, *rest = (each[i : i + count] for i in range(0, probes.unit.columns, count))
        parts.append(sum(rest, first))
    return joined(parts)


def moved_extras(link: Link, extras: Matrix, change: Matrix) -> Matrix:
    new = maximum(extras + change, 0)
    if not link.has_floors:
        return new
    most = 1 - maximum(_LEAST_RATIO * (1 - extras[:, :1]), _LEAST_SHARE)
    return beside([minimum(new[:, :1], most), *([new[:, 1:]] if new.columns > 1 else [])])


def market(link: Link, at: Measured, response: Matrix, worth: Matrix) -> Market:
    x, slopes, read, rates = at.x, at.slopes, callers_forms(link, at), constraints.totals(at.x)
    gain = (read * slopes.forms).total
    gain += (rates * slopes.rates).total if prices_each_rate(link) else rates
    inertia = []
    if "shortfall" in x:
        # The logarithm of the share that is met counts, so no objective gains by giving all up.
        met = maximum(1 - x["shortfall"].value, _LEAST_SHARE)
        gain -= x["shortfall"] * (SHORTFALL_PRICE / met)
        inertia.append(SHORTFALL_PRICE / met.abs2)
    if "level" in x:
        weights = constraints.priorities(link)
        typical = rates.value.dot(over(weights, 0)) / (weights.row_sums + TINY) + TINY**0.5
        gain += x["level"] * (1 / typical)
        inertia.append(_INERTIA * worth / (typical * (1 + typical)))
    if "shares" in x:
        inertia.append(_INERTIA * worth / (1 + rates.value).row_sums + zeros_like(rates.value))

    of_rates, of_forms = Bend(rates, slopes.bend_of_rates) if slopes.bend_of_rates else None, None
    if R := slopes.root_of_forms:
        # The mean of the groups' squared changes bounds the square of their mean.
        groups = (link.root_power.abs2 / forms.power_unit(link)).small
        of_forms = Bend(read.mixed(R), groups + zeros_like(slopes.forms))
    rows = constraints.rows(link, x, at.margins)
    return Market(
        gain.slope, response, beside(inertia) if inertia else None, rows, of_forms, of_rates, worth
    )
