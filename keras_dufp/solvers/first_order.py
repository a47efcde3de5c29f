"""What passes between layers, and conjugate gradient steps (Hestenes and Stiefel 1952) on it.

With the multipliers in A the error-aware quadratic has no constraint, and each column of V is a
problem of its own. The length of a step is a ratio of two inner products, so it has no unit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import maximum
from keras_dufp.algebra.ridge import Ridge
from keras_dufp.downlink import fp, multipliers
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.multipliers import Multipliers

_TINY = {tf.float32: 1e-15, tf.float64: 1e-60}
# Of a matrix of trace 1. It bounds a step where rounding has left no curvature.
_LEAST_CURVATURE = 1e-7


Memory = Mapping[str, Matrix]


class Stage(NamedTuple):
    """The iterate between two layers. `memory` belongs to the preconditioned ones."""

    V: Matrix
    auxiliaries: fp.Auxiliaries | None = None
    memory: Mapping[str, Matrix] = {}


def lasting(link: Link, at: Stage) -> dict[str, Matrix]:
    """The memory that lasts from one layer to the next."""
    return {"before": at.memory.get("before", at.V)} | _named(link, _multipliers(link, at))


def begin(link: Link, at: Stage, momentum: tf.Tensor, log_caution: tf.Tensor) -> Stage:
    """Extrapolate V, set the error-aware g and u there, and take the residual `B - A V`."""
    memory, caution = lasting(link, at), tf.exp(log_caution)
    V = at.V + (at.V - memory["before"]) * momentum
    auxiliaries = fp.optimal_auxiliaries(link, V, 1 + stray_power(link, V) * caution)
    loads = auxiliaries.curvature.trace
    D = multipliers.ridge(link, loads, _multipliers(link, at), caution)
    # Dividing A and B by about the trace of A keeps every product in the range of float32.
    unit = 1 / (link.bands.sums(loads.dot(link.gain + 1 + link.error_variance)) + _TINY[V.dtype])
    residual = link.served_part(fp.ascent(link, auxiliaries, V) - D @ V) * unit
    memory |= {"before": at.V, "residual": residual, "direction": residual, "unit": unit}
    memory |= {"ridge": D.diagonal} | ({} if D.dense is None else {"dense_ridge": D.dense})
    return Stage(V, auxiliaries, memory)


def advance(link: Link, at: Stage, step_size: tf.Tensor) -> Stage:
    """Move by `step_size` times the exact step, and turn to the next conjugate direction."""
    assert at.auxiliaries is not None
    p, D = at.memory["direction"], Ridge(at.memory["ridge"], at.memory.get("dense_ridge"))
    Ap = link.served_part(fp.curved(link, at.auxiliaries, p) + D @ p) * at.memory["unit"]
    return conjugate(at, Ap, step_size)


def conjugate(at: Stage, Ap: Matrix, step_size: tf.Tensor) -> Stage:
    """`advance`, given the image of the direction under an A of trace about 1."""
    memory, tiny = at.memory, _TINY[at.V.dtype]
    r, p = memory["residual"], memory["direction"]
    length = _power(r) / (maximum(Ap.column_inner(p), 0) + _LEAST_CURVATURE * _power(r) + tiny)
    following = r - Ap * length
    direction = following + p * (_power(following) / (_power(r) + tiny))
    memory = {**memory, "residual": following, "direction": direction}
    return at._replace(V=at.V + p * (length * step_size), memory=memory)


def finish(link: Link, at: Stage) -> Stage:
    """Update the multipliers, and bring V to full power."""
    V, updated = multipliers.meet_limits(link, at.V, _multipliers(link, at))
    return at._replace(V=V, memory={**at.memory, **_named(link, updated)})


def _named(link: Link, rows: Multipliers) -> dict[str, Matrix]:
    named = {f"multipliers_{index}": row for index, row in enumerate(rows)}
    return {} if link.structure.has_one_limit else named


def _multipliers(link: Link, at: Stage) -> Multipliers:
    first = enumerate(multipliers.uniform(link))
    return tuple(at.memory.get(f"multipliers_{index}", row) for index, row in first)


def _power(x: Matrix) -> Matrix:
    return maximum(x.column_power, 0)
