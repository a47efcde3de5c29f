"""Runs the general rule: a start, Newton steps with momentum, and the selection of streams."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, eye, ridge, stacks
from keras_dufp.algebra.entrywise import (
    bounded_gradient,
    clip,
    finite,
    first_greatest,
    inverse_root,
    log2_1p,
    minimum,
    over,
    root,
    zeros_like,
)
from keras_dufp.algebra.factors import orthonormal_basis
from keras_dufp.algebra.groups import group_sums
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import forms, fp
from keras_dufp.downlink.entries import NO_BOUND
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.limits import allowed_streams, filled, full_power, unit_columns
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.measurement import measure, prices_each_rate
from keras_dufp.downlink.objectives import OBJECTIVES, OF_RATES_ALONE
from keras_dufp.solvers import newton, selection, starts, tuning
from keras_dufp.solvers.duals import Duals, no_duals, started
from keras_dufp.solvers.selection import Schedule


class Point(NamedTuple):
    V: Matrix  # Where the next step starts
    last: Matrix  # Where the last one ended
    step: Matrix  # The last one
    duals: Duals
    schedule: Schedule


def solve(link: Link, effort: str, gamma: float, V: Matrix | None = None) -> tuple[Matrix, Duals]:
    """From V, or else from a start of its own. The result keeps all limits and caps."""
    in_span = link.structure._replace(user_antennas=1, is_carrier=False, has_common_stream=False)
    channels = link.bands.side_by_side(link.H)
    if V or not in_span.is_textbook or channels.rows <= channels.columns:
        V, duals = _iterated(link, effort, gamma, V or first_beams(link))
    else:
        # Nothing is gained outside the span of a group's channels, so L drops out.
        basis = orthonormal_basis(channels)
        narrow = link._replace(H=(link.bands.spread(basis).adjoint @ link.H).suited)
        V, duals = _iterated(narrow, effort, gamma, first_beams(narrow))
        V = (basis @ V.like(basis)).like(link.H)
    # Where only the rates count, more power raises all of them.
    return forms.within_caps(link, V, fills=link.goal.objective in OF_RATES_ALONE), duals


def _iterated(link: Link, effort: str, gamma: float, V: Matrix) -> tuple[Matrix, Duals]:
    count = tuning.iterations(link, effort)
    progress = np.arange(count) / max(count - 1, 1)
    calm = tuning.CALM_SHARE * tuning.has_hard_rows(link)
    momenta = tuning.momentum(link) * (progress > 0) * (progress < 1 - calm)
    softness = np.geomspace(*tuning.SOFTNESS, count)
    plan = tf.constant(np.stack([progress, momenta, softness], 1), V.dtype)
    if prices_each_rate(link):
        stacks.by_user(link.H, link.users, link.bands)

    def iterate(index: tf.Tensor, at: Point) -> Point:
        progress, momentum, softness = tf.unstack(tf.gather(plan, index))
        measured = measure(link, at.V, at.duals.extras, tuning.caution(link, gamma, softness))
        is_first = tf.cast(tf.equal(index, 0), at.V.dtype)
        step = newton.newton_step(link, measured, started(link, measured, at.duals, is_first))
        heard, worth = measured.decodings[0].heard, step.duals.rates[:, : link.users]
        schedule = selection.scheduled(link, at.schedule, heard, worth, progress)
        V = newton.moved(
            at.V * schedule.served, step.turn * schedule.served, step.growth, step.power
        )
        V = selection.kept_alive(V, schedule)
        V = bounded_gradient(V, tuning.GREATEST_GRADIENT)
        change = V - at.V
        ahead = newton.carried_on(V, at.last, step.length) * _agreement(change, at.step, V)
        return Point(V + ahead * momentum, V, change, step.duals, schedule)

    first = Point(V, V, zeros_like(V), no_duals(link), selection.first_schedule(link, V))
    end = repeat(count, iterate, first)
    return end.last, end.duals


def _agreement(step: Matrix, last: Matrix, V: Matrix) -> Matrix:
    """1 unless a step turns back on the last one, and 0 if it does so sharply."""
    sizes = step.power * last.power + (tuning.LEAST_STEP * V.power).abs2
    return clip(1 + 2 * step.inner(last) * inverse_root(sizes), 0, 1)


def first_beams(link: Link) -> Matrix:
    """Beams for all users who are on, within the caps."""
    plain = link._replace(total_streams=None)
    V = starts.for_all_users(plain)
    return adapted(link, allowed_streams(plain, V) * selection.stagger(link))


def adapted(link: Link, V: Matrix) -> Matrix:
    """A start for the sum rate, with any common stream, away from caps, and at a suitable power."""
    if link.structure.has_common_stream:
        V = beside([V * inverse_root(V.power), _common_beam(link) * tuning.COMMON_AMPLITUDE])
    V, probes = filled(link, V), link.goal.probes
    if link.goal.objective not in OF_RATES_ALONE and not (probes and probes.floor):
        V *= _best_scale(link, V)
    if probes and probes.cap:
        A = forms.of_probes(link, V.power / (probes.cap + tuning.DEEPEST_NULL * V.power + TINY**2))
        A += eye(V.rows, V.dtype)
        turned = link.served_part(ridge.inverse(A, zeros_like(V.power) + 1) @ V)
        V = unit_columns(turned.like(V)) * root(V.column_power)
    return forms.within_caps(link, V)


def _common_beam(link: Link) -> Matrix:
    """About the direction that is closest to all users' channels."""
    unit = unit_columns(link.H) * link.is_on
    overlap = unit.adjoint @ unit
    first = overlap.as_complex @ first_greatest(overlap.column_power).T
    mix = repeat(tuning.COMMON_ITERATIONS, lambda _, x: full_power(overlap @ x), first)
    return full_power(unit @ mix).like(link.H)


def _best_scale(link: Link, V: Matrix) -> Matrix:
    """The factor on V, out of a few, with the best objective among those that meet the floors."""
    scales = constant(np.geomspace(1, tuning.LEAST_SCALE, tuning.SCALES)[:, None], V.dtype)
    heard = fp.receive(link, V[:, : link.H.columns], 1 + stray_power(link, V))
    noise = link.each_stream(heard.interference.trace / link.user_antennas)
    sinr = heard.g.diagonal * noise * scales / (1 + scales * (noise - 1))
    rates = link.mean(group_sums(log2_1p(sinr), link.users))
    at = forms.outcome(link, rates, V.power, forms.readings(link, V))
    at = at._replace(
        power=at.power and at.power * scales, readings=at.readings and at.readings * scales
    )
    at = at._replace(rates=minimum(rates, link.goal.demand or NO_BOUND))
    values = finite(OBJECTIVES[link.goal.objective](at)).T
    if floors := link.goal.min_rate:
        is_short = over((over(floors * link.is_on - rates, 0)).row_sums, 0).T
        values = values * (1 - is_short) - NO_BOUND * is_short
    return root(first_greatest(values).dot(scales.T))
