"""A greedy scheduler over RZF on eigenbeams (after Dimić and Sidiropoulos 2005).

Group by group, it adds the stream that raises the carrier's objective most, while any does. The
candidates of a step are one batch.
"""

import tensorflow as tf

from keras_dufp.algebra import Bands, Matrix, eye
from keras_dufp.algebra.entrywise import first_greatest, maximum, over, row_max, zeros_like
from keras_dufp.algebra.groups import bands as rows_as_batch
from keras_dufp.algebra.groups import copies, joined_bands
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import fp
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import OBJECTIVES, Outcome
from keras_dufp.solvers import starts
from keras_dufp.solvers.eigenbeams import narrowband

# Later passes know what each user gets in all other groups.
_PASSES = 3
# In bit/s/Hz. A group's rate under this cannot carry the slowest modulation and code.
_SLOWEST_RATE = 0.4
# It is added to each mean rate, so that a user who cannot be reached takes no resources.
_LEAST_USEFUL_RATE = 0.01
_NEVER = 1e30

Choice = tuple[Matrix, Matrix, Matrix]


def greedy_schedule(link: Link, objective: str, most_streams: int) -> Matrix:
    bands, beams, count = link.bands, narrowband(link, selects=False), link.H.columns
    whole = Bands(bands.groups, bands.groups)
    carriers = tf.reduce_prod(link.score_shape)
    priorities = whole.sums(bands.sums(link.weights))

    def schedule_group(index: tf.Tensor, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        index %= bands.groups
        here = bands.for_each_group(tf.range(bands.groups) == index, like=state[1])
        others = (
            copies(whole.sums(state[1] * (1 - here)), count) + _LEAST_USEFUL_RATE * bands.length
        )
        group, narrow = (bands.one_group(x, index, carriers, count) for x in (link, beams))
        group = group._replace(bands=Bands(bands.size, bands.size))
        usable = whole.sums(over(beams.H.column_power) * here)
        added = rows_as_batch(eye(count, link.H.dtype) + zeros_like(usable), count)

        def add_stream(_: tf.Tensor, best: Choice) -> Choice:
            chosen, before, value = best
            trials = maximum(copies(chosen, count), added)
            earned = _earned(group, starts.rzf(narrow._replace(H=narrow.H * trials)))
            values = OBJECTIVES[objective](Outcome(others + earned, copies(priorities, count)))
            values = joined_bands(values, count).T - _NEVER * maximum(chosen, 1 - usable)
            better = over(row_max(values) - value, 0)
            pick = first_greatest(values) * better
            earned = joined_bands(earned, count).column_inner(pick.T)
            return chosen + pick, earned + before * (1 - better), maximum(row_max(values), value)

        first = zeros_like(usable), zeros_like(priorities), zeros_like(usable.row_sums) - _NEVER / 2
        chosen, earned, _ = repeat(most_streams, add_stream, first)
        return (
            state[0] * (1 - here) + whole.spread(chosen) * here,
            state[1] * (1 - here) + whole.spread(earned) * here,
        )

    nothing = zeros_like(beams.H.column_power), zeros_like(beams.weights)
    passes = 1 if objective == "sum" or bands.groups == 1 else _PASSES
    chosen, _ = repeat(passes * bands.groups, schedule_group, nothing)
    return starts.rzf(beams._replace(H=beams.H * chosen))


def _earned(group: Link, V: Matrix) -> Matrix:
    """Each user's rate, summed over a group's bands, with the errors counted as noise."""
    rates = fp.receive(group, V, 1 + stray_power(group, V)).rates(group.max_rate)
    total, bands = (group.bands.sums(x) for x in (rates * over(group.weights, 0), over(group.gain)))
    return total * over(total - _SLOWEST_RATE * bands, 0)
