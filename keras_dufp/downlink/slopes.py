"""An objective's slopes by automatic differentiation, and its curvature from their differences."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant
from keras_dufp.algebra.entrywise import finite, maximum, root
from keras_dufp.algebra.factors import bounded_root, positive_part
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink.objectives import OBJECTIVES, OF_RATES_ALONE, WITHOUT_CURVATURE, Outcome

# As shares of each value. That of the rates is wide, so that it sees a corner that is near. That of
# the forms is narrow, so that a matrix of readings stays invertible.
_STEP_OF_RATES, _STEP_OF_FORMS = 0.05, 1e-3
# In bit/s/Hz. An objective may be infinite at a rate of 0.
_LEAST_RATE = 1e-9


class Slopes(NamedTuple):
    """Divided by the objective's `scale`. The "forms" are the power and then the readings."""

    scale: Matrix  # What it would change by, if each argument doubled to its gain
    rates: Matrix
    forms: Matrix
    bend_of_rates: Matrix | None = None  # Minus the second derivative in each, if that is positive
    root_of_forms: Matrix | None = None  # R, for a Hessian of about `-R^T R`


def slopes_of(objective: str, at: Outcome, reach: Matrix | None = None) -> Slopes:
    """With `reach`, a size for each form that is never 0, it gives the curvature too."""
    assert at.power is not None
    users = at.rates.columns
    x = beside([at.rates + _LEAST_RATE, at.power, *filter(None, [at.readings])])

    def gradient(points: Matrix) -> Matrix:
        def value(points: Matrix) -> tf.Tensor:
            sizes = [users, 1, points.columns - users - 1]
            rates, power, *read = map(
                points.holding, tf.split(points.data, [x for x in sizes if x], 2)
            )
            moved = at._replace(rates=rates, power=power, readings=next(iter(read), None))
            return OBJECTIVES[objective](moved).data

        return finite(points.gradient_of(value))

    moved = 0 if reach is None or objective in WITHOUT_CURVATURE else x.columns
    moved = min(moved, users) if objective in OF_RATES_ALONE else moved
    if moved:
        assert reach is not None
        steps = beside([_STEP_OF_RATES * x[:, :users], _STEP_OF_FORMS * reach])
        units = np.eye(moved, x.columns)
        found = gradient(x + steps * constant(np.r_[0 * units[:1], units, -units], x.dtype))
    else:
        found = gradient(x)
    terms = (found[0, :] * x).settle()
    scale = maximum(terms, -terms).row_sums + 1e-30
    found = finite(found / scale).settle()
    slopes = Slopes(scale, found[0, :users], found[0, users:])
    if not moved:
        return slopes
    # Entry (i, j) is minus the second derivative, times both steps.
    bend = (found[moved + 1 :, :] - found[1 : moved + 1, :]) * steps / 2
    of_rates = maximum(bend[:users, :users].diagonal, 0) / steps[:, :users].abs2
    if moved == users:
        return slopes._replace(bend_of_rates=of_rates)
    block = (bend[users:, users:] + bend[users:, users:].T) / 2
    R = root(maximum(block, 0)) if block.rows == 1 else bounded_root(positive_part(block))
    return slopes._replace(bend_of_rates=of_rates, root_of_forms=R / (steps[:, users:] + 1e-30))
