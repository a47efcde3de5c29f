"""One step of the general rule.

WMMSE's matrix A serves as a metric. It turns the beams well, but changes their powers far too
slowly at a high SINR, so each stream's power takes a step of its own. Both steps are linear in the
prices, which `downlink/prices.py` finds.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix, stacks
from keras_dufp.algebra.entrywise import (
    clip,
    exp,
    inverse_root,
    log,
    maximum,
    minimum,
    root,
)
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.algebra.stacks import Stack, beside
from keras_dufp.downlink import decoding, forms, lagrangian, prices, quadratic
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.measurement import Measured, prices_each_rate
from keras_dufp.solvers import tuning
from keras_dufp.solvers.duals import Duals, each_decoding, held_users, of_bands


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


class _Model(NamedTuple):
    """How V, the forms and the rates answer to prices. Each row is for one price."""

    metric: Matrix
    turns: Stack
    slopes: Matrix  # In the logarithm of each column's norm
    stride: Matrix
    response: Matrix  # G
    worth: Matrix


def newton_step(
    link: Link, at: Measured, duals: Duals, price_step: tf.Tensor | float = 1.0
) -> Step:
    """The multipliers go `price_step` times as far as V."""
    is_priced, count = prices_each_rate(link), duals.forms.columns
    duals = (
        duals if is_priced else duals._replace(rates=_following(link, duals.rates, at.slopes.rates))
    )
    model = _model(link, at, duals)

    def coupled(x: Matrix) -> Matrix:
        """Groups that share no row each take a step of their own length."""
        return link.bands.over_groups(x) if is_priced or link.has_floors else x

    worth = coupled(model.worth)
    market = lagrangian.market(link, at, model.response, worth)
    found = prices.cleared(market, link.bands, duals.multipliers, duals.pulling)
    length = root(maximum(coupled(found.prices.dot(found.changes)), 0) / worth) / tuning.trust(link)
    share = (1 / maximum(length, 1)).settle()

    old = beside([duals.forms, duals.rates])
    change = (found.prices if is_priced else beside([found.prices[:, :count], duals.rates])) - old
    new, multipliers = old + share * change, duals.multipliers
    multipliers = maximum(multipliers + share * price_step * (found.multipliers - multipliers), 0)
    extras = (
        duals.extras
        and found.extras
        and lagrangian.moved_extras(link, duals.extras, share * found.extras)
    )
    y, power = found.prices * share, at.x["powers"].value[:, :1]
    power = maximum(power + share * found.changes[:, :1], power * tuning.LEAST_POWER_RATIO)
    return Step(
        duals=Duals(new[:, :count], new[:, count:], extras, multipliers, found.pulling),
        lead=(1 - share) * change,
        share=share,
        length=length,
        metric=model.metric,
        stride=model.stride,
        turn=model.turns.combined(y),
        growth=model.slopes.column_inner(y.T) * model.stride,
        power=minimum(power, forms.power_limits(link)[:, :1]),
    )


def moved(V: Matrix, turn: Matrix, growth: Matrix, power: Matrix) -> Matrix:
    """V after a step. Its power ends where the first order put it.

    A rate is about linear in the logarithm of its beam's norm, so norms change by factors.
    """
    outward = turn.column_inner(V) * inverse_root(V.column_power).abs2
    growth = clip(growth + outward, -tuning.LONGEST_GROWTH, tuning.LONGEST_GROWTH)
    V = (V * (1 - outward) + turn) * exp(growth)
    return V * (root(power) * inverse_root(V.power))


def carried_on(V: Matrix, last: Matrix, length: Matrix) -> Matrix:
    """What Nesterov's extrapolation adds at a momentum of 1. It fades after a long step."""
    # Full momentum would carry a fading stream through zero, and revive it.
    fading = minimum(V.column_power / (last.column_power + TINY), 1)
    return (V - last) * (fading / (1 + tuning.BRAKE * length.abs2))


def _following(link: Link, old: Matrix, slopes: Matrix) -> Matrix:
    """Prices that are not solved for. Where the slopes answer to them, they go part way."""
    if link.goal.objective != "proportional_fair":
        return slopes
    return (slopes * exp(tuning.PRICE_MEMORY * log((old + TINY) / (slopes + TINY)))).settle()


def _model(link: Link, at: Measured, duals: Duals) -> _Model:
    """The metric has the last prices."""
    V, count, is_priced = at.V, duals.forms.columns, prices_each_rate(link)
    weights = [of_bands(link, maximum(y, 0)).settle() for y in each_decoding(link, duals.rates)]
    pairs = list(zip(at.decodings, weights, strict=True))
    of_rates = [
        decoding.gradients(link, V, d, at.caution, None if is_priced else w) for d, w in pairs
    ]
    J = stacks.joined([forms.gradients(link, V), *of_rates])

    def by_column(name: str) -> Matrix:
        first, *rest = (
            decoding.in_columns(d, getattr(d, name) * link.each_stream(w)) for d, w in pairs
        )
        return link.bands.sums(sum(rest, first)).small

    # A stream's power has a benefit and a cost. Their sum is the curvature in its logarithm.
    slopes, benefit = (2 * J.column_inner(Stack.of(V))).small, by_column("benefit")
    costs = slopes[:count, :] * duals.forms.T / 2
    costs = maximum(costs, -costs).column_sums
    net = (slopes[count:, :].column_inner(duals.rates.T) if is_priced else slopes[count, :]) / 2
    bend = maximum(2 * benefit - net, benefit) + costs
    worth = maximum(benefit.row_sums, costs.row_sums * tuning.WORTH_OF_FORMS) + tuning.LEAST_WORTH

    if held := held_users(link):
        # A user whose floor comes cheap must still keep its nulls.
        rates = maximum(duals.rates[:, : link.users], 0)
        least = held * (tuning.LEAST_HELD * rates.dot(held) / maximum(held.row_sums, 1))
        pairs[0] = pairs[0][0], of_bands(link, maximum(rates, least))
    first, *rest = (d.stiff.gram * w for d, w in pairs)
    curvature = sum(rest, first)
    D = _ridge(link, at, duals, curvature.trace, worth)
    A, least = quadratic.matrix(link, curvature, D), tuning.LEAST_BEND * worth
    # The metric's own step already takes each power a part of the way, or past a cap's corner.
    of_metric = V.column_inner(A @ V).small + least
    bend = minimum(bend + least, of_metric) + (2 * by_column("bend") if link.max_rate else 0.0)
    stride = (1 / bend - 1 / of_metric) / 2
    J, turns = quadratic.preconditioned(link, A, D.diagonal, J)
    response = 2 * J.inner(turns).small + (slopes * stride) @ slopes.T
    return _Model(A, turns, slopes, stride, response, worth)


def _ridge(link: Link, at: Measured, duals: Duals, loads: Matrix, worth: Matrix) -> Ridge:
    """`sum_k loads_k C_k + sum_m cost_m Q_m`."""
    D, errors = forms.ridge(link, -duals.forms), error_load(link, loads)
    # At a stationary point, power costs at least the load of the noise.
    needed, power = link.bands.sums(loads.row_sums).small, at.x["powers"].value[:, :1]
    paid = D.diagonal * power if D.dense is None and D.diagonal.rows == 1 else at.V.inner(D @ at.V)
    extra = maximum(needed - paid, 0) + tuning.RIDGE * needed + tuning.LEAST_RIDGE * worth
    diagonal = D.diagonal + extra / (power + TINY)
    if not errors.is_complex:
        return Ridge((diagonal + errors).settle(), D.dense)
    return Ridge(diagonal.settle(), errors + D.dense if D.dense else errors)
