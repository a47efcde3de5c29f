"""Proportional fairness and max-min rates: WMMSE for the directions, and a rule for the powers.

Let x be the logarithms of the users' powers, and `J = d rates / d x`. Each objective gives a step
in x, and the weights for which WMMSE would turn the beams the right way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_dufp.algebra import Matrix, eye
from keras_dufp.algebra.entrywise import clip, exp, inverse_root, log, maximum, over, root, row_max
from keras_dufp.algebra.groups import block_sums, group_sums, widened
from keras_dufp.algebra.inverse import dominant_inverse
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import fp, prices
from keras_dufp.downlink.errors import stray_by_user, stray_power
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.maximiser import beams
from keras_dufp.downlink.projection import filled
from keras_dufp.downlink.wmmse import wmmse_factors

_LONGEST_STEP = 1.5
# The duals of max-min are right only where the rates are level.
_STEPS = {"proportional_fair": 1, "max_min": 3}
_FINAL_STEPS = 4
_TINY = 1e-15


class _Slopes(NamedTuple):
    """In nats. `J = diag(gain) - harm`."""

    rates: Matrix  # [1, K]
    gain: Matrix  # [1, K]
    harm: Matrix  # [K, K]: entry (k, j) is what user j's power costs user k
    cost: Matrix  # [1, K]: each user's power, at the limits' prices
    on: Matrix  # [1, K]


def _proportional_fair(at: _Slopes, weights: Matrix) -> tuple[Matrix, Matrix]:
    """`sum_k w_k log(rate_k)` is a weighted sum of rates with the weights `w_k / rate_k`."""
    duals = weights * at.on / (at.rates + _TINY)
    benefit, harm = duals * at.gain, (at.harm * duals.T).column_sums
    price = maximum((benefit - harm).row_sums, 0) / (at.cost.row_sums + _TINY)
    return 0.7 * log((benefit + _TINY) / (harm + price * at.cost + _TINY)), duals


def _max_min(at: _Slopes, weights: Matrix) -> tuple[Matrix, Matrix]:
    """Newton's step towards equal `rate_k / w_k`, and the duals `J^-T cost`."""
    # In the logarithms of the rates, the step suits weak and strong users alike.
    per_rate = at.on / (at.rates + _TINY)
    slopes = eye(weights.columns, weights.dtype) * (1.0001 * at.gain * per_rate + 1 - at.on + 1e-9)
    inverse = dominant_inverse(slopes - at.harm * per_rate.T * at.on)
    duals = maximum((inverse * at.cost.T).column_sums, 0) * at.on
    level = log((at.rates + _TINY) / (weights + _TINY)) * at.on
    shortfall = (duals.dot(level) / (duals.row_sums + _TINY) - level) * at.on
    step = inverse.row_inner(shortfall).T
    # Shortening the whole step keeps its direction.
    return step / maximum(root(row_max(step.abs2)) / _LONGEST_STEP, 1), duals * per_rate


RULES: dict[str, Callable] = {"proportional_fair": _proportional_fair, "max_min": _max_min}


def refine(link: Link, objective: str, iterations: int) -> Matrix:
    """Improve `link.V`, which must serve every user that is to be served."""
    rule, weights = RULES[objective], link.weights.small
    weights = weights / (row_max(weights) + _TINY)

    def stepped(V: Matrix, spend: prices.Spend, count: int) -> tuple[Matrix, Matrix]:
        """V after so many steps in x, and the duals that the last of them found."""

        def step(_: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
            change, duals = rule(_slopes(link, carry[0], spend), weights)
            factor = widened(exp(clip(change, -_LONGEST_STEP, _LONGEST_STEP) / 2), V.columns)
            return prices.settle(link, carry[0] * factor, spend)[0], duals / (
                row_max(duals) + _TINY
            )

        return repeat(count, step, (V, weights))

    def iteration(_: Any, carry: tuple[Matrix, prices.Spend]) -> tuple[Matrix, prices.Spend]:
        spend = carry[1]
        V, duals = stepped(*carry, _STEPS[objective])
        u, amplitudes = wmmse_factors(link._replace(V=V, weights=duals), 1 + stray_power(link, V))
        turned = beams(link, u, prices.ridge(link, u.gram.trace, spend)) @ amplitudes.adjoint
        turned *= widened(inverse_root(_cost(link, turned, spend)), V.columns)
        return prices.settle(
            link, turned * widened(root(_cost(link, V, spend)), V.columns), spend, 0.5
        )

    V, spend = repeat(iterations, iteration, (link.V, prices.equal_prices(link)))
    V = filled(link, V, by_site=False)
    if objective == "max_min":
        V = repeat(
            _FINAL_STEPS, lambda _, V: filled(link, stepped(V, spend, 1)[0], by_site=False), V
        )
    return V


def _cost(link: Link, V: Matrix, spend: prices.Spend) -> Matrix:
    priced = V.column_inner(V * prices.of_antennas(link, spend))
    return group_sums(priced.small, link.weights.columns)


def _slopes(link: Link, V: Matrix, spend: prices.Spend) -> _Slopes:
    users, stray = link.weights.columns, stray_power(link, V).small
    own, interference, g, u = fp.receive(link, V, 1 + stray, over(link.weights, 0))
    strays = (stray_by_user(link, V) * u.gram.trace.small).T
    harm = block_sums((u.adjoint @ (link.H.adjoint @ V)).abs2.small, users).off_diagonal + strays
    earned = g.log2_det_1p.small * np.log(2).item()
    gain = (own.gram + interference).inverse_form(own).trace.small
    return _Slopes(
        earned, gain, harm, _cost(link, V, spend), over(earned, 1e-12) * over(link.weights, 0)
    )
