"""The unit of time for uneven soundings, which sets the Doppler shifts that the fit can follow.

The median gap may be that within a pair, which is too short to resolve a slow user's spectrum, or
that between old soundings, which is too long to follow a fast user.
"""

import math
from collections.abc import Callable

import tensorflow as tf

from keras_dufp.prediction import statistics, tuning
from keras_dufp.prediction.bins import as_real, if_needed
from keras_dufp.prediction.tones import Clock


def likeliest(clock: Clock, entries: tf.Tensor, evidence: Callable[[Clock], tf.Tensor]) -> Clock:
    """The clock in the unit with the most `evidence`, of those that its gaps suggest."""
    lowest, expected, highest = _range_of(clock)
    lowest, highest = (x * as_real(entries >= tuning.FEWEST_ENTRIES) for x in (lowest, highest))

    def in_unit(power: tf.Tensor) -> Clock:
        return clock._replace(times=clock.times / as_real(tuning.UNIT_STEP) ** power[:, None])

    def attempt(power: tf.Tensor, best: tf.Tensor, most: tf.Tensor) -> tuple:
        by_chance = tuning.UNIT_BY_CHANCE * (clock.count - 1) * tf.nn.relu(expected - power)
        found = evidence(in_unit(power)) - by_chance
        wins = (power >= lowest) & (found > most)
        following = power - 1, tf.where(wins, power, best), tf.where(wins, found, most)
        return tuple(tf.ensure_shape(x, highest.shape) for x in following)

    def search() -> tf.Tensor:
        start = highest, highest, tf.zeros_like(highest) - math.inf
        return tf.while_loop(lambda power, *_: tf.reduce_any(power >= lowest), attempt, start)[1]

    return in_unit(if_needed(lowest < highest, search, highest))


def _range_of(clock: Clock) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The least, the expected and the greatest power of the step."""
    gaps, has_gap = clock.gaps
    age = -statistics.taken(clock.times, statistics.last(clock.sounded))
    mean = statistics.mean(gaps, has_gap)
    # Nothing that a much shorter unit resolves lasts until the moment to predict.
    least = age / tuning.MOST_UNITS_AHEAD
    shortest = tf.maximum(statistics.least(gaps, has_gap), least)
    is_burst = 2 * mean * (clock.count - 1) < age
    longest = tf.maximum(-statistics.least(-gaps, has_gap), tf.where(is_burst, age, least))

    def power_of(time: tf.Tensor) -> tf.Tensor:
        return tf.math.log(tf.where(clock.count > 1, time, 1)) / math.log(tuning.UNIT_STEP)

    lowest = tf.math.ceil(power_of(shortest) - tuning.UNIT_SLACK)
    highest = tf.maximum(tf.floor(power_of(longest) + tuning.UNIT_SLACK), lowest)
    lowest = tf.maximum(lowest, highest - tuning.MOST_UNITS)
    # The median gap serves soundings that are nearly even, as when one is lost.
    is_even = (highest - lowest <= 1) & (lowest * highest == 0)
    lowest, highest = (tf.where(is_even, as_real(0), x) for x in (lowest, highest))
    return lowest, power_of(tf.maximum(age, mean)), highest
