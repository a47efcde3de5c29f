"""The prices and multipliers that pass from step to step, and their first values."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import maximum, over, zeros_like
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import constraints, forms, measurement
from keras_dufp.downlink.decoding import LN2
from keras_dufp.downlink.lagrangian import callers_forms
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.measurement import Measured
from keras_dufp.downlink.objectives import SUMS


class Duals(NamedTuple):
    """Prices are in units of the objective's scale."""

    forms: Matrix  # The price of each power and reading
    rates: Matrix  # The price of each user's rate, and then of its common rate
    extras: Matrix | None  # See `measurement.extra_sizes`
    multipliers: Matrix  # Of the rows
    pulling: Matrix  # 1 for the rows that are likely to pull


def each_decoding(link: Link, row: Matrix) -> list[Matrix]:
    return [row[:, i : i + link.users] for i in range(0, row.columns, link.users)]


def held_users(link: Link) -> Matrix | None:
    """1 for the users whose rates a row holds up."""
    if link.goal.objective == "max_min":
        return link.is_on
    return link.goal.min_rate and link.is_on * over(link.goal.min_rate, 0)


def of_bands(link: Link, prices: Matrix) -> Matrix:
    """The price of a nat in each band. In a plain sum, bands may have weights of their own."""
    each = link.bands.spread(prices) * link.presence / LN2
    if (
        link.bands.length == 1
        or link.goal.objective not in SUMS
        or measurement.prices_each_rate(link)
    ):
        return each
    return each * link.weights / (link.bands.spread(link.mean(link.weights)) + TINY**2)


def no_duals(link: Link) -> Duals:
    """Zeros of the right sizes, for a loop to start from."""
    zero, probes = zeros_like(link.root_power.small), link.goal.probes

    def zeros(count: int) -> Matrix:
        return zero + constant(np.zeros((1, count)), zero.dtype)

    powers, read = zeros(forms.power_limits(link).columns), probes and zeros(probes.forms.rows)
    rates = [zeros(link.users)] * (1 + link.structure.has_common_stream)
    extras = zeros(count) if (count := sum(measurement.extra_sizes(link).values())) else None
    x = measurement.unknowns_of(link, powers, read, rates, extras)
    count = sum(row.size.columns for row in constraints.rows(link, x, constraints.Margins()))
    return Duals(
        beside([powers, *filter(None, [read])]), beside(rates), extras, zeros(count), zeros(count)
    )


def started(link: Link, at: Measured, duals: Duals, is_first: Matrix | tf.Tensor) -> Duals:
    """`duals`, or the first ones in place of `no_duals`.

    At first, all rates that rows hold are worth the same, and so is power at all antennas.
    """
    x, goal, users = at.x, link.goal, maximum(link.is_on.row_sums, 1)
    rates = maximum(at.slopes.rates, 0)
    if held := held_users(link):
        rates += held / (users * x["rates"].value + TINY**0.5)
    each = [rates, rates / users][: len(at.decodings)]
    loads = [d.u.gram.trace * of_bands(link, y) for d, y in zip(at.decodings, each, strict=True)]
    noise = link.bands.sums(sum(loads[1:], loads[0]).row_sums).small

    wanted = (callers_forms(link, at).value * at.slopes.forms)[:, 1:] if goal.probes else None
    cost = (noise + maximum(wanted.row_sums, 0) if wanted else noise) / (
        x["powers"].value[:, :1] + TINY
    )
    if kinds := sum(limit.columns > 1 for limit in link.limits):
        cost = beside([0.0 * cost, cost / kinds + zeros_like(x["powers"].value[:, 1:])])
    is_near = over(x["powers"].value - forms.power_limits(link) / 2, 0)
    multipliers = beside([cost * is_near, zeros_like(duals.multipliers)])[
        :, : duals.multipliers.columns
    ]
    if goal.probes:
        caps = goal.probes.cap or zeros_like(goal.probes.unit) + forms.UNREACHABLE
        cost = beside([cost, noise * over(x["readings"].value - caps / 2, 0) / (caps + TINY)])
    return duals._replace(
        forms=(duals.forms - cost * is_first).settle(),
        rates=(duals.rates + beside(each) * is_first).settle(),
        multipliers=duals.multipliers + multipliers * is_first,
        pulling=duals.pulling + over(multipliers, 0) * is_first,
    )
