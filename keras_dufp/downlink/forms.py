"""Quadratic forms `tr(V^H Q V)`: the total power, that of each site and antenna, and the probes."""

from functools import reduce

import numpy as np

from keras_dufp.algebra import Matrix, constant, family, stacks
from keras_dufp.algebra.entrywise import inverse_root, maximum, minimum, row_max, zeros_like
from keras_dufp.algebra.factors import positive_part
from keras_dufp.algebra.groups import copies
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.algebra.stacks import Stack, beside
from keras_dufp.downlink.link import TINY, Link, Probes
from keras_dufp.downlink.objectives import Outcome

# A probe has norm 1 and the power is at most 1, so no reading comes near this.
UNREACHABLE = 2.0


def power_limits(link: Link) -> Matrix:
    """The limit on the total power, and then those of any antennas and sites."""
    total = reduce(minimum, (x.row_sums for x in link.limits)) + zeros_like(link.root_power)
    return beside([total, *(x for x in link.limits if x.columns > 1)])


def _antennas(link: Link) -> Matrix:
    """For each of those limits, a row with 1 at its antennas."""
    counts = [1, *(x.columns for x in link.limits if x.columns > 1)]
    masks = [np.eye(count).repeat(link.H.rows // count, 1) for count in counts]
    return constant(np.concatenate(masks), link.H.dtype)


def powers(link: Link, V: Matrix) -> Matrix:
    """What V uses of the `power_limits`."""
    if link.structure.has_one_limit:
        return V.power
    return _antennas(link).T.column_inner(V.row_power)


def readings(link: Link, V: Matrix) -> Matrix | None:
    return probe_readings(link.goal.probes, V) if link.goal.probes else None


def probe_readings(probes: Probes, V: Matrix) -> Matrix:
    return family.traces(probes.forms, V @ V.adjoint).like(V)


def gradients(link: Link, V: Matrix) -> Stack:
    """`Q V` for the powers, and then for the probes."""
    parts = [Stack.of(V)]
    if not link.structure.has_one_limit:
        parts = [parts[0].scaled(by_row=_antennas(link))]
    if probes := link.goal.probes:
        count = probes.forms.rows
        parts.append(Stack.of_members(family.members(probes.forms) @ copies(V, count), count, V))
    return stacks.joined(parts)


def ridge(link: Link, costs: Matrix) -> Ridge:
    """`sum_m costs_m Q_m` without its negative part, for a cost of each power and probe."""
    masks, probes = _antennas(link), link.goal.probes
    of_powers = maximum(costs[:, : masks.rows], 0)
    diagonal = of_powers if masks.rows == 1 else masks.column_inner(of_powers.T).T
    return Ridge(diagonal, of_probes(link, costs[:, masks.rows :]) if probes else None)


def of_probes(link: Link, costs: Matrix) -> Matrix:
    """The probes' part of that."""
    assert link.goal.probes is not None
    return positive_part(family.weighted_sum(link.goal.probes.forms, costs).like(link.H))


def within_caps(link: Link, V: Matrix, fills: bool = False) -> Matrix:
    """V, scaled down until no power is over its limit and no reading over its cap.

    If it `fills`, it is also scaled up until one of them is met.
    """
    usage = row_max(powers(link, V) / power_limits(link))
    if (probes := link.goal.probes) and probes.cap:
        usage = maximum(usage, row_max(probe_readings(probes, V) / (probes.cap + TINY**2)))
    return V * inverse_root(usage if fills else maximum(usage, 1))


def power_unit(link: Link) -> Matrix:
    """What a power of 1 in a group adds to the caller's mean power."""
    return link.bands.sums(link.presence + zeros_like(link.weights[:, :1])) * link.root_power.abs2


def outcome(link: Link, rates: Matrix, power: Matrix, read: Matrix | None) -> Outcome:
    """From the users' mean rates, and each group's power and `readings`."""
    goal, total = link.goal, link.bands.over_groups
    if read and goal.probes:
        by_band = stacks.reshaped(read * goal.probes.unit, read.columns // goal.probes.number)
        read = total(by_band.column_sums).like(rates)
    weights = (link.mean(link.weights) * link.is_on).like(rates)
    power = total(power * power_unit(link)).like(rates)
    return Outcome(rates, weights, power, read, goal.circuit_power, goal.objective_values)
