"""The general rule: measure, price, and step.

WMMSE's matrix A serves as a metric. It turns the beams well, but changes their powers far too
slowly at a high SINR, so each stream's power takes a step of its own. Both steps are linear in the
prices, which `downlink/prices.py` finds.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, stacks
from keras_dufp.algebra.entrywise import (
    clip,
    exp,
    inverse_root,
    maximum,
    minimum,
    over,
    root,
    zeros_like,
)
from keras_dufp.algebra.linear import Linear, joined, unknowns
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.algebra.stacks import Stack, beside
from keras_dufp.downlink import constraints, decoding, forms, outage, prices, quadratic
from keras_dufp.downlink.decoding import LN2, Caution, Decoding
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.objectives import WITHOUT_CURVATURE
from keras_dufp.downlink.prices import Bend, Market
from keras_dufp.downlink.slopes import Slopes, slopes_of
from keras_dufp.solvers import tuning


class Duals(NamedTuple):
    """What passes from one pricing to the next."""

    forms: Matrix  # The price of each power and reading
    rates: Matrix  # The price of each user's rate, and then of its common rate
    extras: Matrix | None  # The shortfall, the level and the shares, as far as there are any
    multipliers: Matrix  # Of the rows
    pulling: Matrix


class Measured(NamedTuple):
    V: Matrix
    caution: Caution
    decodings: list[Decoding]
    x: dict[str, Linear]  # The forms, the rates and the extras
    margins: dict[str, Matrix | float]
    slopes: Slopes


class Step(NamedTuple):
    """Both parts of a step are for the prices `duals + lead`, and then shortened to a `share`."""

    duals: Duals
    lead: Matrix  # For the forms, and then the rates
    share: Matrix
    length: Matrix  # Before it was shortened, over the longest that is trusted
    metric: Matrix  # A
    stride: Matrix  # [1, C]: the growth of each column, over the Lagrangian's slope in it
    turn: Matrix  # What V gains
    growth: Matrix  # [1, C]: what the logarithm of each column's norm gains
    power: Matrix  # Where the total power is to end


def prices_rates(link: Link) -> bool:
    """Whether the rates' prices answer to a step. If not, they are just the objective's slopes."""
    goal = link.goal
    has_rows = goal.min_rate or goal.demand or link.structure.has_common_stream
    return bool(has_rows) or goal.objective == "max_min" or goal.objective not in WITHOUT_CURVATURE


def measure(
    link: Link, V: Matrix, extras: Matrix | None, gamma: float, softness: tf.Tensor | float
) -> Measured:
    """With no `extras`, they get their first values."""
    goal, caution = link.goal, tuning.caution(link, gamma, softness)
    decodings = decoding.decodings(link, V, caution)
    rates, *common = (link.mean(x.rates).small for x in decodings)
    values = {"powers": forms.powers(link, V), "readings": forms.readings(link, V)}
    values |= {
        "rates": rates if prices_rates(link) else rates[:, :1],
        "common": next(iter(common), None),
    }
    margins = _margins(link, V, [rates, *common], gamma)
    x = unknowns(
        {name: x.small for name, x in (values | _extras(link, rates, common, extras)).items() if x}
    )

    total = rates + x["shares"].value if common else rates
    counted = None
    if goal.demand:
        counted = decoding.soft_minimum(total, goal.demand + margins["rates"], softness)
    at = forms.outcome(
        link, counted.value if counted else total, values["powers"][:, :1], values["readings"]
    )
    slopes = slopes_of(goal.objective, at, _reach(link, at, values["powers"][:, :1]))
    slopes = slopes._replace(rates=slopes.rates * link.is_on * float("level" not in x))
    if counted:
        bend = maximum(slopes.rates, 0) * counted.bend
        bend += slopes.bend_of_rates * counted.slope.abs2 if slopes.bend_of_rates else 0.0
        slopes = slopes._replace(rates=slopes.rates * counted.slope, bend_of_rates=bend)
    return Measured(V, caution, decodings, x, margins, slopes)


def _margins(link: Link, V: Matrix, rates: list[Matrix], gamma: float) -> dict[str, Matrix | float]:
    """How far the quantiles lie under the rates that are differentiated."""
    goal = link.goal
    if not (goal.min_rate or goal.demand or goal.objective == "max_min"):
        return {"common": 0.0}
    found = outage.outages(link, V, gamma * tuning.AIM)
    of_least = [x - y.of_least(gamma) for x, y in zip(rates, found, strict=True)]
    return {"rates": rates[0] - found[0].quantile, "level": of_least[0], "common": of_least[-1]}


def _extras(link: Link, rates: Matrix, common: list[Matrix], extras: Matrix | None) -> dict:
    zero = zeros_like(rates[:, :1])
    first = {"shortfall": zero} if link.has_floors else {}
    first |= {"level": zero} if link.goal.objective == "max_min" else {}
    first |= {"shares": zeros_like(rates)} if common else {}
    if extras is None:
        return first
    sizes = [x.columns for x in first.values()]
    return dict(zip(first, map(extras.holding, tf.split(extras.data, sizes, 2)), strict=True))


def _reach(link: Link, at: forms.Outcome, power: Matrix) -> Matrix:
    assert at.power is not None
    if not (at.readings and link.goal.probes):
        return at.power
    greatest = forms.outcome(
        link, at.rates, power, power + zeros_like(link.goal.probes.unit)
    ).readings
    return beside([at.power, maximum(at.readings, -at.readings) + tuning.FAINT_READING * greatest])


def _units(link: Link, at: Measured) -> Linear:
    """The caller's mean power and readings, as far as this group adds to them."""
    parts = [at.x["powers"][:1] * forms.power_unit(link).small]
    if probes := link.goal.probes:
        each = at.x["readings"] * probes.unit.small
        first, *rest = (
            each[i : i + probes.count] for i in range(0, probes.unit.columns, probes.count)
        )
        parts.append(sum(rest, first))
    return joined(parts)


def _market(
    link: Link, at: Measured, response: Matrix, worth: Matrix, prices_of_rates: bool
) -> Market:
    x, slopes, units = at.x, at.slopes, _units(link, at)
    total = constraints.totals(x)
    gain, inertia, bends = (units * slopes.forms).total, [], []
    gain += (total * slopes.rates).total if prices_of_rates else total
    if "shortfall" in x:
        gain -= x["shortfall"] * (zeros_like(worth) + tuning.SHORTFALL_PRICE)
        inertia.append(zeros_like(worth) + tuning.SHORTFALL_PRICE)
    if "level" in x:
        weights = constraints.priorities(link)
        typical = total.value.dot(over(weights, 0)) / (weights.row_sums + TINY) + 1e-9
        gain += x["level"] * (1 / typical)
        inertia.append(tuning.INERTIA * worth / (typical * (1 + typical)))
    if "shares" in x:
        inertia.append(
            tuning.INERTIA * worth / (1 + total.value).row_sums + zeros_like(total.value)
        )
    if slopes.bend_of_rates and prices_of_rates:
        bends.append(Bend(total, slopes.bend_of_rates))
    if slopes.root_of_forms:
        share = forms.power_unit(link) / link.root_power.abs2
        bends.append(
            Bend(
                units.mixed(slopes.root_of_forms), 1 / share.small + zeros_like(slopes.forms), True
            )
        )
    rows = constraints.rows(link, x, at.margins)
    return Market(gain.slope, response, beside(inertia) if inertia else None, rows, bends, worth)


def no_duals(link: Link, V: Matrix) -> Duals:
    """Zeros of the right sizes. XLA drops the measurement, of which only the shapes are read."""
    first = _first_duals(link, measure(link, V, None, 0.5, 1.0))
    zero = zeros_like(V.power.small)
    return Duals(*(x and zero + constant(np.zeros((1, x.columns)), V.dtype) for x in first))


def started(link: Link, at: Measured, duals: Duals, is_first: Matrix | tf.Tensor) -> Duals:
    """`duals`, or the first ones in place of `no_duals`."""
    return Duals(
        *(x and x + y * is_first for x, y in zip(duals, _first_duals(link, at), strict=True))
    )


def _first_duals(link: Link, at: Measured) -> Duals:
    """Each rate that a row holds is worth the same, and so is each limit's share of the power."""
    x, goal, users = at.x, link.goal, maximum(link.is_on.row_sums, 1)
    total, rates = constraints.totals(x).value, maximum(at.slopes.rates, 0)
    if goal.min_rate or "level" in x:
        held = link.is_on * (1.0 if "level" in x else over(goal.min_rate, 0))
        rates += held / (users * total + 1e-6)
    each = [rates, rates / users][: len(at.decodings)]
    noise = sum(
        link.bands.sums(_loads(link, d, y).row_sums)
        for d, y in zip(at.decodings, each, strict=True)
    )
    units = _units(link, at)
    wanted = maximum((units.value * at.slopes.forms)[:, 1:].row_sums, 0) if goal.probes else 0.0
    cost = (noise.small + wanted) / (x["powers"].value[:, :1] + TINY)
    limits = forms.power_limits(link).small
    kinds = sum(limit.columns > 1 for limit in link.limits)
    costs = beside([0.0 * cost, cost / kinds + zeros_like(limits[:, 1:])]) if kinds else cost
    if goal.probes:
        caps = goal.probes.cap or zeros_like(goal.probes.unit) + forms.UNREACHABLE
        costs = beside(
            [costs, noise.small * over(x["readings"].value - caps / 2, 0) / (caps + TINY)]
        )
    extras = [x[name].value for name in ("shortfall", "level", "shares") if name in x]

    market = _market(link, at, zeros_like(cost), zeros_like(cost) + 1, prices_rates(link))
    first = [
        zeros_like(row.size if isinstance(row, constraints.Row) else row.stiffness).small
        for row in prices.in_order(market)
    ]
    first[0] = costs[:, : limits.columns]
    is_short = [
        over(TINY - row.slack.value, 0) if isinstance(row, constraints.Row) else zero
        for row, zero in zip(prices.in_order(market), first, strict=True)
    ]
    is_short[0] = over(first[0], 0) * over(x["powers"].value - limits / 2, 0)
    return Duals(
        -costs, beside(each), beside(extras) if extras else None, beside(first), beside(is_short)
    )


def _loads(link: Link, at: Decoding, rate_prices: Matrix) -> Matrix:
    """`|u_k|^2` in each band, for rates at these prices."""
    return at.u.gram.trace * _weights(link, rate_prices)


def _weights(link: Link, rate_prices: Matrix) -> Matrix:
    return link.bands.spread(maximum(rate_prices, 0)) * link.presence / LN2


def each_decoding(link: Link, row: Matrix) -> list[Matrix]:
    return [row[:, i : i + link.users] for i in range(0, row.columns, link.users)]


def newton_step(
    link: Link, at: Measured, duals: Duals, price_step: tf.Tensor | float = 1.0
) -> Step:
    """The metric has the last prices. The multipliers go `price_step` times as far as V."""
    bands, V, is_priced = link.bands, at.V, prices_rates(link)
    if not is_priced:
        duals = duals._replace(rates=at.slopes.rates)
    pairs = list(zip(at.decodings, each_decoding(link, duals.rates), strict=True))
    of_rates = [
        decoding.gradients(link, V, d, at.caution, None if is_priced else y) for d, y in pairs
    ]
    J = stacks.joined([forms.gradients(link, V), *of_rates])
    last = beside([duals.forms, duals.rates if is_priced else zeros_like(duals.forms[:, :1]) + 1])
    count = duals.forms.columns

    def by_column(name: str) -> Matrix:
        terms = (
            decoding.in_columns(d, getattr(d, name) * link.each_stream(_weights(link, y)))
            for d, y in pairs
        )
        return bands.sums(sum(terms)).small

    # Each function's slope in the logarithm of each column's norm.
    growth = (2 * J.column_inner(Stack.of(V))).small
    terms, benefit = growth * last.T / 2, by_column("benefit")
    costs = maximum(terms[:count, :], -terms[:count, :]).column_sums
    worth = maximum(benefit.row_sums, costs.row_sums * tuning.WORTH_OF_FORMS) + tuning.LEAST_WORTH
    A, D = _metric(link, at, duals, pairs, worth)
    bend = maximum(2 * benefit - terms[count:, :].column_sums, benefit) + costs
    bend += 2 * by_column("bend") if link.max_rate else 0.0
    least = tuning.LEAST_BEND * worth
    stride = maximum(1 / (bend + least) - 1 / (V.column_inner(A @ V).small + least), 0) / 2

    J, turns = quadratic.preconditioned(link, A, D.diagonal, J)
    response = 2 * J.inner(turns).small + (growth * stride) @ growth.T
    is_coupled = is_priced or link.has_floors
    worth = bands.over_groups(worth) if is_coupled else worth
    market = _market(link, at, response, worth, is_priced)
    found = prices.cleared(market, bands, duals.multipliers, duals.pulling)

    work = found.prices.dot(found.changes)
    length = (
        root(maximum(bands.over_groups(work) if is_coupled else work, 0) / worth) / tuning.TRUST
    )
    share = (1 / maximum(length, 1)).settle()

    def towards(old: Matrix, new: Matrix) -> Matrix:
        return old + share * (new - old)

    duals = Duals(
        towards(duals.forms, found.prices[:, :count]),
        towards(duals.rates, found.prices[:, count:]) if is_priced else duals.rates,
        duals.extras and found.extras and maximum(duals.extras + share * found.extras, 0),
        maximum(
            duals.multipliers + share * price_step * (found.multipliers - duals.multipliers), 0
        ),
        found.pulling,
    )
    y, power = found.prices * share, at.x["powers"].value[:, :1]
    power = maximum(power + share * found.changes[:, :1], power * tuning.LEAST_POWER_RATIO)
    power = minimum(power, forms.power_limits(link)[:, :1])
    aimed = found.prices if is_priced else beside([found.prices[:, :count], duals.rates])
    lead, growth = aimed - beside([duals.forms, duals.rates]), growth.column_inner(y.T) * stride
    return Step(duals, lead, share, length, A, stride, turns.combined(y), growth, power)


def _metric(
    link: Link, at: Measured, duals: Duals, pairs: list, worth: Matrix
) -> tuple[Matrix, Ridge]:
    """`A = sum_k |u_k|^2 (h_k h_k^H + C_k) + sum_m cost_m Q_m`, and its part without the h_k."""
    V, power = at.V, at.x["powers"].value[:, :1] + TINY
    first, *rest = (d.u.gram * _weights(link, y) for d, y in pairs)
    curvature = sum(rest, first)
    D = forms.ridge(link, -duals.forms)
    # At a stationary point, power costs at least the load of the noise.
    needed = link.bands.sums(curvature.trace.row_sums).small
    extra = maximum(needed - V.inner(D @ V), 0) + tuning.RIDGE * needed + tuning.LEAST_RIDGE * worth
    errors = error_load(link, curvature.trace)
    D = D._replace(diagonal=D.diagonal + extra / power)
    if errors.is_complex:
        D = D._replace(dense=errors + D.dense if D.dense else errors)
    else:
        D = D._replace(diagonal=D.diagonal + errors)
    return quadratic.matrix(link, curvature, D), D


def grown(V: Matrix, growth: Matrix, power: Matrix) -> Matrix:
    """After each column's own step, the power ends where the first order put it."""
    V = V * exp(clip(growth, -tuning.LONGEST_GROWTH, tuning.LONGEST_GROWTH))
    return V * (root(power) * inverse_root(V.power))
