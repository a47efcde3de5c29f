"""How a common rate is shared among the users: first for the floors, and then for the objective."""

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import first_greatest, maximum, minimum, over, row_max
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink.entries import NO_BOUND
from keras_dufp.downlink.objectives import WITHOUT_CURVATURE, Outcome
from keras_dufp.downlink.slopes import slopes_of

# An objective of unknown shape gets the rate in so many portions.
_PORTIONS = 64


def least(row: Matrix, counts: Matrix) -> Matrix:
    """The least of the entries that count; `NO_BOUND` if none does."""
    return -row_max(-(row * counts + NO_BOUND * (1 - counts)))


def water_level(rates: Matrix, weights: Matrix, amount: Matrix | None) -> Matrix:
    """The greatest t for which `amount` lifts every rate to t times its weight."""
    on = over(weights, 0)
    levels = (rates / (weights + (1 - on))).settle()
    if amount is not None:
        under = (1 - over(levels.T - levels, 0)) * on.T
        levels = (under.column_inner(rates.T) + amount) / (under.column_inner(weights.T) + (1 - on))
    return least(levels, on)


def shared(
    objective: str, at: Outcome, amount: Matrix, floors: Matrix | None, demand: Matrix | None
) -> Matrix:
    """The users' totals, for the private rates of `at`."""
    rates, on = at.rates, over(at.weights, 0)
    if floors is not None:
        rates = maximum(rates, floors * on * minimum(water_level(rates, floors * on, amount), 1))
        amount = maximum(amount - (rates - at.rates).row_sums, 0)
    if objective in ("max_min", "proportional_fair") and demand is None:
        return maximum(rates, at.weights * water_level(rates, at.weights, amount))
    portions = 1 if objective in WITHOUT_CURVATURE and objective != "max_min" else _PORTIONS

    def give(_: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """To the user who gains most, as far as it has a demand."""
        rates, left = carry
        room = on * (maximum(demand - rates, 0) if demand else left)
        slopes = slopes_of(objective, at._replace(rates=minimum(rates, demand or NO_BOUND))).rates
        wants = over(room, 1e-6)
        given = first_greatest(slopes * wants - NO_BOUND * (1 - wants))
        given *= minimum(minimum(left, amount / portions), room)
        return rates + given, left - given.row_sums

    return repeat(portions + (rates.columns if demand else 0), give, (rates, amount))[0]
