"""The tuning of the general rule. Prices are in units of the objective's scale."""

import tensorflow as tf

from keras_dufp.downlink import outage
from keras_dufp.downlink.decoding import Caution
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.measurement import prices_each_rate
from keras_dufp.downlink.objectives import OF_RATES_ALONE

# Errors. Floors are set for this share of `gamma`, which covers the error of the estimate.
AIM = 0.9
# For `Caution`. The last two are for each standard deviation that the quantile lies deep.
OWN, FOREIGN, MARGIN = 0.3, 0.18, 0.5
# The least rate also suffers in full from the fading of its own signal.
OWN_OF_LEAST = 1.0
# The corner of `max_rate` sharpens from the first to the second.
SOFTNESS = (0.5, 0.15)

# A step. The longest is this in the metric, over the root of the Lagrangian's size.
TRUST = 0.5
# The same where nothing can overshoot: in a sum under one limit.
TRUST_OF_SUMS = 1.0
# In one step, the logarithm of a column's norm grows by at most this, and the power falls to this.
LONGEST_GROWTH, LEAST_POWER_RATIO = 1.0, 0.2
# These keep the metric positive: as a share of the noise's load, and of the Lagrangian's size.
RIDGE, LEAST_RIDGE, LEAST_BEND = 1e-2, 1e-9, 1e-5
# In the metric, a rate that a row holds has at least this share of the mean of their prices.
LEAST_HELD = 0.05
# That size is at least this share of what the forms cost, and at least this.
WORTH_OF_FORMS, LEAST_WORTH = 0.1, 1e-9
# How much of its logarithm a price that is not solved for keeps.
PRICE_MEMORY = 0.3
# The last share of the iterations has no momentum where constraints must settle.
MOMENTUM, CALM_SHARE = 0.85, 0.15
# An objective of more readings than this is stiff, and momentum would amplify float32's rounding.
MANY_READINGS, MOMENTUM_OF_STIFF = 16, 0.5
# It fades by 1 plus this times the square of a step's length.
BRAKE = 1.0
# Steps under this share of the power are rounding. Gradients are clipped at the second.
LEAST_STEP, GREATEST_GRADIENT = 1e-7, 1e4

# The start. The common beam's norm over the private ones', and its power iterations.
COMMON_AMPLITUDE, COMMON_ITERATIONS = 1.5, 6
# So many powers are tried, down to this share of the limit.
SCALES, LEAST_SCALE = 17, 1e-8
# The first beams spare a capped probe down to this share of their power.
DEEPEST_NULL = 1e-4
# The norms of the first beams differ by up to this share from group to group.
STAGGER = 0.2

# Selection. Streams are dropped between these shares of the iterations.
DROPS = (0.15, 0.75)
# A stream is faint under this share of its best group's rate, or under this rate in bit/s/Hz.
FAINT_SHARE, SLOWEST_RATE = 0.25, 0.3
# The stream that is sure to stay keeps this share of the power, from which it can grow again.
LEAST_ANCHOR = 1e-10

# Simple answers. By this share one must seem better, since the merit is an estimate.
HANDICAP = 2e-3
EIGEN_ITERATIONS, COVARIANCE_ITERATIONS, FILLING_ROUNDS = 1, 12, 8

# For the efforts "fast", "default" and "best".
ITERATIONS = {
    "any": (12, 24, 80),
    "proportional_fair": (3, 6, 30),
    "max_min": (6, 12, 40),
    "sum on a carrier": (3, 9, 48),
    "bent carrier": (6, 14, 60),  # By proportional fairness or `max_rate`
}


def caution(link: Link, gamma: float, softness: tf.Tensor | float) -> Caution:
    """The quantile of one band suffers more from other beams' errors than a mean does."""
    deep = max(outage.depth(gamma), 0)
    foreign = 1 + (FOREIGN * deep if link.bands.length == 1 else 0)
    own = OWN_OF_LEAST if link.goal.objective == "max_min" else OWN
    return Caution(foreign, own, MARGIN * deep, softness, gamma * AIM)


def has_hard_rows(link: Link) -> bool:
    """Whether there is more to settle than the total power."""
    is_lumped = not prices_each_rate(link) and link.goal.objective in OF_RATES_ALONE
    return not (is_lumped and link.structure.has_one_limit and link.goal.probes is None)


def _is_plain_sum(link: Link) -> bool:
    return link.goal.objective == "sum" and link.max_rate is None


def momentum(link: Link) -> float:
    probes, is_bent = link.goal.probes, link.goal.objective not in OF_RATES_ALONE
    return MOMENTUM_OF_STIFF if is_bent and probes and probes.number > MANY_READINGS else MOMENTUM


def trust(link: Link) -> float:
    return TRUST_OF_SUMS if _is_plain_sum(link) and not has_hard_rows(link) else TRUST


def iterations(link: Link, effort: str) -> int:
    """Problems of the rates alone need few. Multipliers, few streams or a common one take time."""
    goal, kind = link.goal, "any"
    has_terms = link._replace(goal=goal._replace(objective="sum")).has_goal
    if goal.objective in OF_RATES_ALONE and not has_terms:
        if link.bands.length > 1 and goal.objective != "max_min":
            kind = "sum on a carrier" if _is_plain_sum(link) else "bent carrier"
        elif link.bands.length == 1 and goal.objective != "sum" and not link.structure.is_carrier:
            kind = goal.objective
    is_slow = link.total_streams is not None or not link.structure.has_one_limit
    is_slow = link.structure.has_common_stream if kind == "any" else is_slow
    return round(
        ITERATIONS[kind][("fast", "default", "best").index(effort)] * (1.5 if is_slow else 1)
    )
