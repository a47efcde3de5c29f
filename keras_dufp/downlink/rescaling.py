"""Turns a problem into the `Link` that the equations take."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands, Matrix, constant, pack
from keras_dufp.algebra.entrywise import maximum, minimum, over, row_max, sqrt
from keras_dufp.algebra.family import mean_diagonals, pack_family
from keras_dufp.algebra.groups import widened
from keras_dufp.algebra.matrix import in_order
from keras_dufp.algebra.one_group import bands_of
from keras_dufp.downlink.entries import NO_BOUND, entries_of
from keras_dufp.downlink.link import Goal, Link, Probes
from keras_dufp.downlink.parameters import (
    AXES,
    LIMITS,
    TABLE,
    Keywords,
    group_size_of,
    matrix_size,
    objective_of,
    rank_of,
)
from keras_dufp.downlink.statistical import with_faint_means
from keras_dufp.downlink.structure import structure_of


def link_of(problem: Keywords, dtype: tf.DType | str) -> Link:
    """Rescale a checked problem. `dtype` is the real type to compute in."""
    channel, dtype = tf.convert_to_tensor(problem["channel"]), tf.as_dtype(dtype)
    if None in channel.shape[-rank_of(problem) :]:
        raise ValueError(
            "The numbers of antennas, users and a carrier's bands must be known when the model "
            f"is traced. Received: channel of shape {channel.shape}"
        )
    size, (antennas, columns) = group_size_of(problem), matrix_size(problem)
    bands = bands_of(channel.shape[-3], size) if size else Bands()
    H = pack(bands.padded(tf.reshape(channel, [-1, antennas, columns]), 0.0), dtype)
    plain = {"noise": 1.0, "weights": 1.0, "error_variance": 0.0}
    plain |= {"power": 1.0} if problem.keys().isdisjoint(LIMITS) else {}
    entries = entries_of({**plain, **problem}, dtype)

    def given(name: str) -> Matrix | None:
        return packed(name) if name in entries else None

    def packed(name: str) -> Matrix:
        row, axes = TABLE[name], entries[name].shape[entries[name].shape.rank - len(AXES[name]) :]
        sides = [1, columns] if name == "stream_mask" else [1, 1, *axes][-max(len(axes), 2) :]
        x = bands.padded(tf.reshape(entries[name], [-1, *sides]), row.padding)
        if row.is_complex:
            return pack_family(x, dtype)
        return pack(bands.least(x) if row.binds_precoder else x, like=H)

    # With no total limit, the unit of power is the most that the other limits allow.
    limits = [packed(name) for name in LIMITS[1:] if name in entries]
    power = given("power") or reduce(minimum, (limit.row_sums for limit in limits))
    total = [constant(np.ones((1, 1)), dtype)] if "power" in entries else []
    root_power, root_noise = sqrt(power), sqrt(packed("noise"))
    scale = bands.spread(root_power) / root_noise

    variance = packed("error_variance") * scale * scale
    if profile := given("error_profile"):
        profile = profile.T * scale * scale
        variance = profile.column_sums / antennas
    if covariance := given("error_covariance"):
        covariance = covariance * scale.T * scale.T
        variance = mean_diagonals(covariance).like(H)

    presence = constant(np.ones((1, 1)), dtype)
    if bands.length > 1:
        ones = tf.ones_like(tf.reshape(entries["noise"][..., 0], [-1, 1, 1]))
        presence = pack(bands.padded(ones / bands.length, 0.0), like=H)

    weights, serving = packed("weights"), given("serving")
    link = Link(
        H=in_order(H * widened(scale, columns)),
        weights=weights * bands.spread(over(serving.column_sums, 0)) if serving else weights,
        error_variance=variance,
        error_profile=profile,
        error_covariance=covariance,
        max_rate=given("max_rate"),
        presence=presence,
        root_noise=root_noise,
        limits=(*(limit / power for limit in limits), *total),
        serving=serving,
        streams=given("stream_mask"),
        total_streams=given("stream_limit"),
        root_power=root_power,
        goal=Goal(),
        structure=structure_of(problem),
        bands=bands,
        batch_shape=tf.shape(channel)[:-2],
        score_shape=tf.shape(channel)[: -rank_of(problem)],
    )
    if "nmse" in entries:
        link = link._replace(error_variance=variance + packed("nmse") * _own_gain(link))
    link = with_faint_means(link)
    values = entries.get("objective_values")
    means = {
        x: link.mean(packed(x)) for x in ("circuit_power", "min_rate", "demand") if x in entries
    }
    goal = Goal(
        objective=objective_of(problem),
        objective_values=None if values is None else tf.reshape(values, [-1, values.shape[-1]])[0],
        probes=_probes(link, problem, given) if "probes" in entries else None,
        **means,
    )
    return link._replace(goal=goal)


def _own_gain(link: Link) -> Matrix:
    """The mean power of a user's entries, over the bands of its carrier that are not null."""
    gain, total = link.gain / (link.H.rows * link.user_antennas), link.bands.over_carrier
    if link.bands.length == 1:
        return gain
    used, unit = over(gain.row_sums, 0), link.scale.abs2
    return total(gain / unit) * unit * used / maximum(total(used), 1)


def _probes(link: Link, problem: Keywords, given: Callable[[str], Any]) -> Probes:
    bands, forms, floor, cap = link.bands, *map(given, ("probes", "probe_floor", "probe_cap"))
    # Squares of a path loss would underflow, so the greatest entry is taken out first.
    greatest = row_max(maximum(forms, -forms))
    forms = forms / (greatest + (1 - over(greatest, 0)))
    norm = sqrt(maximum(forms.abs2.row_sums, 1))
    unit = ((greatest + (1 - over(greatest, 0))) * norm).T.like(link.H)
    unit *= bands.spread(link.root_power.abs2)
    floor, cap = (x and minimum(x, unit * NO_BOUND**0.5) / unit for x in (floor, cap))
    forms, unit = forms / norm, unit * link.presence
    if bands.size > 1 and (1, 1, *problem["probes"].shape)[-4] > 1:
        floor, cap, unit = (x and bands.side_by_side(x).like(link.H) for x in (floor, cap, unit))
        return Probes(bands.stacked(forms), floor, cap, unit, forms.rows)
    floor, cap = floor and bands.maxima(floor), cap and -bands.maxima(-cap)
    return Probes(bands.sums(forms) / bands.size, floor, cap, bands.sums(unit), forms.rows)
