"""The constraints, each a row that must not be negative, and the few unknowns beside V.

Those are the `shortfall` of all floors, the `level` that max-min fairness raises, and the users'
`shares` of a common rate.
"""

from typing import NamedTuple

import numpy as np

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import minimum, over, row_max, zeros_like
from keras_dufp.algebra.linear import Linear
from keras_dufp.downlink import forms
from keras_dufp.downlink.link import TINY, Link

# Floors are raised by this share, so that rounding does not leave them just unmet.
_HEADROOM = 1.0002


class Row(NamedTuple):
    slack: Linear
    size: Matrix  # Of what is compared. It is 0 where there is no such constraint
    is_local: bool = False  # Whether each group of bands has its own


class Margins(NamedTuple):
    """How far quantiles lie under the rates that are differentiated."""

    rates: Matrix | float = 0.0  # For each user's own floor
    level: Matrix | float = 0.0  # For the least of all users' rates
    common: Matrix | float = 0.0  # For the least of their common rates


def totals(x: dict[str, Linear]) -> Linear:
    """Each user's rate with its share of the common one."""
    return x["rates"] + x["shares"] if "shares" in x else x["rates"]


def priorities(link: Link) -> Matrix:
    """The weights of the users who are on, of which the greatest is 1."""
    weights = link.mean(link.weights) * link.is_on
    return weights / (row_max(weights) + TINY)


def rows(link: Link, x: dict[str, Linear], margins: Margins) -> list[Row]:
    """The local rows come first, and the limits on power first of all."""
    goal, limits = link.goal, forms.power_limits(link)
    found = [Row(limits - x["powers"], limits, is_local=True)]
    met = 1 - x["shortfall"] if link.has_floors else None
    if goal.probes and goal.probes.cap:
        cap = minimum(goal.probes.cap, forms.UNREACHABLE)
        # A deep null is a small difference of great terms, so the aim lies under its rounding.
        rounding = float(np.finfo(cap.dtype.as_numpy_dtype).eps) * x["powers"].value[:, :1]
        found.append(Row(cap - minimum(rounding, cap / 2) - x["readings"], cap, is_local=True))
    if met and goal.probes and (floor := goal.probes.floor):
        found.append(
            Row(x["readings"] - met * (floor * _HEADROOM), minimum(floor, 1), is_local=True)
        )
    if met and goal.min_rate:
        # Nothing can meet the floor of a user who is off, so the others do not pay for it.
        floor = goal.min_rate * link.is_on * _HEADROOM
        found.append(Row(totals(x) - margins.rates - met * floor, minimum(floor, 1)))
    if met:
        found.append(Row(x["shortfall"], zeros_like(limits[:, :1]) + 1e-2))
    if "level" in x:
        weights, rates = priorities(link), totals(x)
        size = over(weights, 0) * (minimum(rates.value, 1) + 1e-9)
        found.append(Row(rates - margins.level - x["level"] * weights, size))
    if "shares" in x:
        found.append(Row(x["common"] - margins.common - x["shares"].total, link.is_on))
        found.append(Row(x["shares"], zeros_like(link.is_on) + 1))
    return found
