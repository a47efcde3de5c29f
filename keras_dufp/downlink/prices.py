"""The prices of rates and forms, by a Newton step on the augmented Lagrangian.

A step of V along the gradients, weighted by prices y, changes the rates and forms by `G y`. The
prices are the objective's slopes plus the pull of each row, both taken where that step ends. A
row with slack s pulls by `max(multiplier - stiffness * s, 0)`. So once it is known which rows
pull, their pulls solve a small linear system (stabilised SQP: Wright 1998).
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands, Matrix, constant, eye
from keras_dufp.algebra.entrywise import maximum, over, zeros_like
from keras_dufp.algebra.factors import eliminated
from keras_dufp.algebra.linear import Linear, joined
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.stacks import above, beside
from keras_dufp.downlink.constraints import Row

# A constraint is this many times as stiff as what it holds. More would lose digits in float32.
_STIFFNESS = 300.0
# A row whose gradient vanishes still gives way by this share of its size.
_LEAST_GIVE = 0.1
# Each pass corrects which rows pull.
_PASSES = 2
# Of a diagonal entry, for each row. The objective may be stiffer than the type can tell.
_ROUNDING = {tf.float32: 1e-7, tf.float64: 1e-15}


class Bend(NamedTuple):
    """The objective's curvature as a row: it pulls either way, by `-stiffness * change`."""

    change: Linear
    stiffness: Matrix
    is_local: bool = False


class Market(NamedTuple):
    """The unknowns are Z rates and forms, and then T extras that move by themselves."""

    slopes: Matrix  # [1, Z + T]
    response: Matrix  # G, [Z, Z]: each group's part of it
    inertia: Matrix | None  # [1, T]: what a change of each extra costs, to second order
    rows: list[Row]
    bends: list[Bend]
    worth: Matrix  # [1, 1]: the size of the Lagrangian's terms


class Cleared(NamedTuple):
    prices: Matrix  # [1, Z]
    changes: Matrix  # [1, Z]: each group's part
    extras: Matrix | None  # [1, T]: their changes
    multipliers: Matrix  # Of the rows and bends, the local ones first
    pulling: Matrix  # 1 for those that are likely to pull next


def in_order(market: Market) -> list[Row | Bend]:
    return sorted([*market.rows, *market.bends], key=lambda x: not x.is_local)


def cleared(market: Market, bands: Bands, multipliers: Matrix, pulling: Matrix) -> Cleared:
    """A carrier's groups each eliminate their local rows, and then add up what is left."""
    terms, G = in_order(market), market.response.small
    Z, zero = G.rows, zeros_like(G[:1, :1])

    def row(of_row: str, of_bend: str) -> list[Matrix]:
        return [getattr(x, of_row if isinstance(x, Row) else of_bend) for x in terms]

    def marks(name: str) -> Matrix:
        flags = [
            [isinstance(x, Row) if name == "hard" else x.is_local] * n
            for x, n in zip(terms, counts, strict=True)
        ]
        return constant(np.concatenate(flags)[None] * 1.0, G.dtype)

    lines = joined(row("slack", "change"))
    sizes = beside(row("size", "stiffness")).like(G)
    counts = [x.columns for x in row("size", "stiffness")]
    count, local = sum(counts), sum(n for x, n in zip(terms, counts, strict=True) if x.is_local)
    is_hard, is_local = marks("hard"), marks("local")
    part = is_local + (1 - is_local) / bands.groups

    def whole(x: Matrix) -> Matrix:
        return x if bands.groups == 1 else x * is_local + bands.over_groups(x) * (1 - is_local)

    slope, slopes = lines.slope.like(G) + zero, market.slopes.like(G) + zero
    slack, on_z, on_extras = lines.value.like(G) * is_hard, slope[:, :Z].settle(), slope[:, Z:]
    moves = on_z @ G
    coupling, drift = moves @ on_z.T, moves.row_inner(slopes[:, :Z]).T
    give = (
        whole(maximum(coupling.diagonal, 0)) + (_LEAST_GIVE * sizes * is_hard).abs2 / market.worth
    )
    stiffness = is_hard * over(sizes, 0) * (_STIFFNESS / (give + 1e-24)) + (1 - is_hard) * sizes
    stiffness, multipliers = stiffness.settle(), multipliers.like(G) * is_hard * over(sizes, 0)

    # The columns are the pulls, the extras' changes, and the right side.
    right = (part * (multipliers - stiffness * slack) - stiffness * drift).T
    system = beside([coupling * stiffness.T, on_extras * (stiffness * part).T, right]).settle()
    own = (
        part + _ROUNDING[G.dtype] * count * stiffness * coupling.diagonal * (1 - is_hard)
    ).settle()
    diagonal, last, least = constant(np.eye(count, system.columns), G.dtype) * own.T, [], own
    if market.inertia is not None:
        least = beside([own, market.inertia.like(G) / bands.groups])
        inertia = eye(on_extras.columns, G.dtype) * market.inertia.like(G) / bands.groups
        last = [beside([-on_extras.T * part, inertia, slopes[:, Z:].T / bands.groups]).settle()]

    def solve(_: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        a = above([system * carry[0].T + diagonal, *last])
        if bands.groups > 1 and a.rows > local:
            a = eliminated(a, 0, local, least)
            a = eliminated(
                above([a[:local, :], bands.over_groups(a[local:, :])]), local, a.rows, least
            )
        else:
            a = eliminated(a, 0, a.rows, least)
        found = a[:, a.columns - 1].T.settle()
        change = whole(coupling.row_inner(found[:, :count]).T + drift)
        if last:
            change += on_extras.row_inner(found[:, count:]).T
        # A row that pulls shows it by its own pull, which has no cancellation.
        wanted = multipliers - stiffness * (slack + change)
        wanted = carry[0] * found[:, :count] + (1 - carry[0]) * wanted
        return maximum(over(wanted, 0), 1 - is_hard), found

    first = maximum(pulling.like(G), 1 - is_hard), zeros_like(system[:1, 1:])
    pulling, found = repeat(_PASSES, solve, first)
    pulls = found[:, :count]
    prices = (slopes[:, :Z] + on_z.column_inner(pulls.T)).settle()
    extras = found[:, count:] if last else None
    return Cleared(prices, G.column_inner(prices.T), extras, maximum(pulls, 0), pulling)
