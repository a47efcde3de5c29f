"""All tuning of the general rule. It was chosen on generated Rayleigh, UMi and UMa channels.

Prices are in units of the objective's scale, so 1 is what doubling all its arguments would gain.
"""

import tensorflow as tf

from keras_dufp.downlink import outage
from keras_dufp.downlink.decoding import Caution
from keras_dufp.downlink.link import Link

# Floors are set for this share of `gamma`, which covers the error of the estimated quantile.
AIM = 0.9
# What all floors together are worth. A problem that would need more counts as infeasible.
SHORTFALL_PRICE = 300.0
# Of the level and the shares, beside that of the rates.
INERTIA = 0.1
# The longest step, in the metric and over the root of the Lagrangian's size.
TRUST = 0.5
# In one step, the logarithm of a column's norm grows by at most this, and the power falls to this.
LONGEST_GROWTH, LEAST_POWER_RATIO = 1.0, 0.2
# These keep the metric positive: as a share of the noise's load, and of the Lagrangian's size.
RIDGE, LEAST_RIDGE, LEAST_BEND = 1e-2, 1e-9, 1e-5
WORTH_OF_FORMS, LEAST_WORTH = 0.1, 1e-9
# A reading is differenced over at least this share of the most that it could be.
FAINT_READING = 1e-2
MOMENTUM = 0.85
# The last iterations have none, so that the constraints settle.
CALM_SHARE = 0.15
# The corners of `max_rate` and `demand` sharpen from the first to the second.
SOFTNESS = (0.3, 0.03)
OWN, FOREIGN, MARGIN = 0.3, 0.18, 0.5


def caution(link: Link, gamma: float, softness: tf.Tensor | float) -> Caution:
    """The quantile of one band suffers more from other beams' errors than a mean does."""
    deep = max(outage.depth(gamma), 0)
    foreign = 1 + (FOREIGN * deep if link.bands.length == 1 else 0)
    return Caution(foreign, own=OWN, margin=MARGIN * deep, softness=softness)


GREATEST_GRADIENT, LEAST_STEP = 1e4, 1e-7
COMMON_AMPLITUDE, COMMON_ITERATIONS = 1.5, 6
SCALES, LEAST_SCALE = 17, 1e-8
HANDICAP, HANDICAP_OF_TRAINED = 2e-3, 1e-3
EIGEN_ITERATIONS, COVARIANCE_ITERATIONS = 1, 12
STAGGER = 0.2
DROPS = (0.15, 0.75)
FAINT_SHARE, SLOWEST_RATE = 0.25, 0.3
ITERATIONS = {"fast": 10, "default": 20, "best": 80}


def iterations(link: Link, effort: str) -> int:
    return ITERATIONS[effort]
