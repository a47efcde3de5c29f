"""How good a beamformer is, by estimates that need no draws."""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import finite, inverse_root, maximum, minimum, over, zeros_like
from keras_dufp.downlink import forms, fp, outage
from keras_dufp.downlink.errors import stray_by_user
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.objectives import OBJECTIVES
from keras_dufp.downlink.sharing import least, water_level
from keras_dufp.downlink.slopes import slopes_of

# A floor that is missed by less than this share counts as met.
TOLERANCE = 1e-3
# The least of the users' common rates lies about so many of their deviations under its mean.
_COMMON_DEPTH = 1.0


class Merit(NamedTuple):
    """`[1, 1]` for each group, and the same for all groups of a carrier."""

    value: Matrix  # The objective's quantile
    scale: Matrix  # See `Slopes`
    shortfall: Matrix


def shortfall(link: Link, V: Matrix, rates: Matrix | None, common: Matrix | None = None) -> Matrix:
    """1 minus the greatest share of all floors that these outage rates and V's readings meet."""
    goal, share = link.goal, zeros_like(V.power) + 1
    if goal.min_rate and rates:
        share = minimum(share, water_level(rates, goal.min_rate, common))
    if goal.probes and (floor := goal.probes.floor):
        reached = water_level(forms.probe_readings(goal.probes, V), floor, None)
        share = minimum(share, -link.bands.over_groups(-reached, tf.reduce_max))
    return (1 - maximum(share, 0)) * over(1 - share, TOLERANCE)


def _common(link: Link, rates: Matrix) -> Matrix:
    return maximum(least(rates, link.is_on), 0) * over(link.is_on.row_sums, 0)


def outage_rates(link: Link, V: Matrix, gamma: float) -> tuple[Matrix, Matrix | None]:
    """The users' private ones, and that of any common stream."""
    private, *common = outage.outages(link, V, gamma)
    return private.quantile, _common(link, common[0].of_least(gamma)) if common else None


def estimated_shortfall(link: Link, V: Matrix, gamma: float) -> Matrix:
    return shortfall(link, V, *(outage_rates(link, V, gamma) if link.goal.min_rate else [None]))


def merit(link: Link, V: Matrix, gamma: float, shares: Matrix | None = None) -> Merit:
    """Any common rate is split in the proportions of `shares`."""
    is_plain = link.goal.objective == "sum" and not link.has_goal
    if is_plain and link.error_covariance is None and link.bands.length == 1:
        # The delta method does for a sum, unless the errors may hold most of a user's signal.
        value, earned = outage.estimate(link, V, gamma)
        return Merit(value, earned.row_sums + TINY, zeros_like(value))
    if is_plain and link.error_covariance is None:
        # Over many bands the quantile is near the mean.
        heard = fp.receive(link, V, 1 + stray_by_user(link, V).off_diagonal.column_sums)
        value = link.mean(heard.rates(link.max_rate).dot(link.weights))
        return Merit(value, value + TINY, zeros_like(value))
    goal, (private, *common) = link.goal, outage.outages(link, V, gamma)
    extra, certain = zeros_like(private.mean), None
    if common and shares:
        certain = _common(link, common[0].of_least(gamma))
        likely = _common(link, common[0].mean - _COMMON_DEPTH * common[0].deviation)
        extra = likely * shares / (shares.row_sums + TINY)
    at = forms.outcome(link, private.mean + extra, V.power, forms.readings(link, V))

    def counted(rates: Matrix) -> forms.Outcome:
        rates = maximum(rates + extra, 0)
        return at._replace(rates=minimum(rates, goal.demand) if goal.demand else rates)

    slopes = slopes_of(goal.objective, counted(private.mean))
    # Users fade apart, so each goes only a part of the way to its own quantile (Hasofer and Lind
    # 1974).
    drop = private.mean - private.quantile
    harm = slopes.rates * drop
    rates = private.mean - drop * maximum(harm, -harm) * inverse_root(harm.dot(harm))
    rates = private.of_least(gamma) if goal.objective == "max_min" else rates
    on = link._replace(goal=goal._replace(min_rate=goal.min_rate and goal.min_rate * link.is_on))
    missed = shortfall(on, V, private.quantile, certain)
    return Merit(finite(OBJECTIVES[goal.objective](counted(rates))), slopes.scale, missed)
