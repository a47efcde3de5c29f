"""The prices of rates and forms, by a Newton step on the augmented Lagrangian.

A step of V along the gradients, weighted by prices y, changes the rates and forms by `G y`. The
prices are the objective's slopes plus the pull of each row, both taken where that step ends. A
row with slack s pulls by `max(multiplier - stiffness * s, 0)`. So once it is known which rows
pull, their pulls solve a small linear system. This is stabilised sequential quadratic programming.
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
# A row counts as met exactly within this share of its size, so that rounding decides nothing.
_NEAR = 1e-4
# Each pass corrects which rows pull.
_PASSES = 2
# Of a diagonal entry, for each row. The objective may be stiffer than the type can tell.
_ROUNDING = {tf.float32: 1e-7, tf.float64: 1e-15}


class Bend(NamedTuple):
    """The objective's curvature as a row: it pulls either way, by `-stiffness * change`."""

    change: Linear
    stiffness: Matrix


class Market(NamedTuple):
    """The unknowns are Z forms and rates, and then T extras that move by themselves."""

    slopes: Matrix  # [1, Z + T]
    response: Matrix  # G, [Z, Z]: each group's part of it
    inertia: Matrix | None  # [1, T]: what a change of each extra costs, to second order
    rows: list[Row]  # The local ones first
    local_bend: Bend | None
    shared_bend: Bend | None
    worth: Matrix  # [1, 1]: the size of the Lagrangian's terms


class Cleared(NamedTuple):
    prices: Matrix  # [1, Z]
    changes: Matrix  # [1, Z]: each group's part
    extras: Matrix | None  # [1, T]: their changes
    multipliers: Matrix  # Of the rows
    pulling: Matrix  # 1 for those that are likely to pull next


class _System(NamedTuple):
    """Its columns are the pulls, the extras' changes, and the right side."""

    of_rows: Matrix  # Without `own`, for rows that pull
    own: Matrix  # On the diagonal of any row
    of_extras: list[Matrix]
    least_pivots: Matrix
    local: int  # So many of the first rows are each group's own


def cleared(market: Market, bands: Bands, multipliers: Matrix, pulling: Matrix) -> Cleared:
    G, rows = market.response.small, market.rows
    Z, zero = G.rows, zeros_like(G[:1, :1])
    before, after = ([x] if x else [] for x in (market.local_bend, market.shared_bend))
    lines = joined(
        [*(x.change for x in before), *(x.slack for x in rows), *(x.change for x in after)]
    )
    first, count = sum(x.stiffness.columns for x in before), lines.value.columns
    hard = slice(first, first + multipliers.columns)
    local = first + sum(x.size.columns for x in rows if x.is_local)
    places = np.arange(count)[None]
    is_bend = constant(1.0 * ((places < hard.start) | (places >= hard.stop)), G.dtype)
    is_local = constant(1.0 * (places < local), G.dtype)

    def whole(x: Matrix) -> Matrix:
        """From each group's part."""
        return x if bands.groups == 1 else x * is_local + bands.over_groups(x) * (1 - is_local)

    def with_bends(x: Matrix, factor: float) -> Matrix:
        ends = ([y.stiffness * factor for y in side] for side in (before, after))
        return beside([*next(ends), x, *next(ends)]).like(G).settle()

    slope, slopes = (lines.slope.like(G) + zero).settle(), market.slopes.like(G) + zero
    on_z, on_extras = slope[:, :Z], slope[:, Z:]
    moves = on_z @ G
    coupling, drift = moves @ on_z.T, moves.row_inner(slopes[:, :Z]).T

    sizes, slack = beside([x.size for x in rows]).like(G), lines.value.like(G)[:, hard].settle()
    give = whole(maximum(coupling.diagonal, 0))[:, hard] + (_LEAST_GIVE * sizes).abs2 / market.worth
    stiffness, multipliers = (
        over(sizes, 0) * _STIFFNESS / (give + 1e-24),
        multipliers * over(sizes, 0),
    )
    pulling = with_bends(maximum(pulling, over(_NEAR * sizes - slack, 0)), 0) + is_bend
    at_rest, stiffness = with_bends(multipliers - stiffness * slack, 0), with_bends(stiffness, 1)

    # Summed over the groups, the parts of a shared row give the row.
    part = is_local + (1 - is_local) / bands.groups
    right = part * at_rest - stiffness * drift
    own = part + _ROUNDING[G.dtype] * count * stiffness * coupling.diagonal * is_bend
    of_rows = beside([coupling * stiffness.T, on_extras * (stiffness * part).T, right.T])
    system = _System(of_rows.settle(), own, [], own, local)
    if market.inertia is not None:
        inertia = market.inertia.like(G) / bands.groups
        blocks = [
            -on_extras.T * part,
            eye(inertia.columns, G.dtype) * inertia,
            slopes[:, Z:].T / bands.groups,
        ]
        system = system._replace(of_extras=[beside(blocks)], least_pivots=beside([own, inertia]))

    def correct(_: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        pulling, found = carry[0], _solved(system, carry[0], bands)
        change = whole(coupling.row_inner(found[:, :count]).T + drift)
        change += on_extras.row_inner(found[:, count:]).T if system.of_extras else 0.0
        # A row that pulls shows it by its own pull, which has no cancellation.
        pulls = pulling * found[:, :count] + (1 - pulling) * (at_rest - stiffness * change)
        return maximum(over(pulls, 0), is_bend), found

    pulling, found = repeat(_PASSES, correct, (pulling, zeros_like(of_rows[:1, 1:])))
    # Where the passes have not settled, a row must still never push.
    pulls = maximum(found[:, :count], found[:, :count] * is_bend)
    prices = (slopes[:, :Z] + on_z.column_inner(pulls.T)).settle()
    extras = found[:, count:] if system.of_extras else None
    return Cleared(prices, G.column_inner(prices.T), extras, pulls[:, hard], pulling[:, hard])


def _solved(system: _System, pulling: Matrix, bands: Bands) -> Matrix:
    """A carrier's groups each eliminate their local rows, and then add up what is left."""
    diagonal = constant(np.eye(pulling.columns, system.of_rows.columns), pulling.dtype)
    a = above([system.of_rows * pulling.T + diagonal * system.own.T, *system.of_extras])
    local = system.local if bands.groups > 1 else a.rows
    a = eliminated(a, 0, local, system.least_pivots)
    if local < a.rows:
        a = above([a[:local, :], bands.over_groups(a[local:, :])])
        a = eliminated(a, local, a.rows, system.least_pivots)
    return a[:, a.columns - 1].T.settle()
