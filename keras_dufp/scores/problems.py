"""The problem on which given beamformers are scored."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.arguments import checks, problems, units
from keras_dufp.arguments.keywords import DEFAULTS
from keras_dufp.arguments.problems import Problem
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import (
    FLOORS,
    LIMITS,
    Keywords,
    beamformer_shape,
    has_common_stream,
    sites_of,
    trailing_shape,
    user_antennas_of,
)
from keras_dufp.downlink.rescaling import link_of

_DEFAULTS = {name: x for name, x in DEFAULTS.items() if name != "power"}
# What limits V, and has no part in its rates.
_CONSTRAINTS = (*LIMITS, "serving", "streams", "total_streams", "bands_per_precoder", "probe_cap")
_AIMS: tuple[str, ...] = ("objective", "objective_values", "circuit_power", "probes", *FLOORS)


def scored_problem(H: Any, V: Any, keywords: Keywords, keeps_goal: bool = False) -> Problem:
    """With V as `beamformer`, and without the limits, which say nothing of its rates.

    Nor do the objective, floors and probes, but for how they share out a common stream.
    """
    problem = Problem.of(H, keywords, defaults=_DEFAULTS)
    problem["beamformer"] = _checked_beamformer(V, problem)
    if values := problems.known(problem):
        _warn_if_infeasible(values)
        parts = values["beamformer"].reshape(*values["channel"].shape[:-2], -1)
        used = {name: x for name, x in values.items() if name not in LIMITS}
        used["power"] = np.vecdot(parts, parts).real
        units.check_units(used, keywords.get("noise") is not None)
    dropped = () if keeps_goal or has_common_stream(problem) else _AIMS
    dropped += (*_CONSTRAINTS, "is_exclusive")
    rest = Problem({name: x for name, x in problem.items() if name not in dropped})
    # Each band is scored with the V that it has.
    rest |= {"bands_per_precoder": 1} if problem.bands else {}
    return rest


def _checked_beamformer(beamformer: Any, problem: dict[str, Any]) -> Any:
    V, channel = checks.check_matrices("V", beamformer), problem["channel"]
    shape = beamformer_shape(problem)
    is_unlike = None not in (V.shape[-1], shape[-1]) and V.shape[-1] != shape[-1]
    if is_unlike and (has_common_stream(problem) or V.shape[-1] == shape[-1] + 1):
        raise ValueError(
            "With `common_stream=True`, `V` must have one more column than H, and without it the "
            f"shape of H, {tuple(channel.shape)}. Received: shape {tuple(V.shape)}"
        )
    return checks.check_like_channel("V", V, tf.TensorSpec(shape))


def _warn_if_infeasible(problem: dict[str, Any]) -> None:
    V, size = problem["beamformer"], user_antennas_of(problem)
    for name in problem.keys() & _CONSTRAINTS:
        powers, limit = (abs(V) ** 2).reshape(*V.shape[:-1], -1, size), problem[name]
        if name == "streams":
            broken = (powers * (np.arange(size) >= np.array(limit)[..., None])).any()
        elif name == "total_streams":
            broken = V.any(-2).sum(-1).max() > limit
        elif name == "bands_per_precoder":
            first = V.take(np.arange(V.shape[-3]) // limit * limit, -3)
            broken = not np.allclose(V, first, 0, 1e-3 * abs(V).max())
        elif name == "probe_cap":
            read = np.einsum("...lk,...plk->...p", V.conj(), problem["probes"] @ V[..., None, :, :])
            broken = (read.real > 1.001 * limit).any()
        elif name == "serving":
            sent = powers.sum(-1).reshape(*V.shape[:-2], sites_of(problem), -1, powers.shape[-2])
            broken = (sent.sum(-2) * (1 - limit)).any()
        else:
            used = powers.reshape(*V.shape[:-2], *trailing_shape(name, problem), -1).sum(-1)
            broken = (used > 1.001 * limit).any()
        if broken:
            warn_caller(f"`V` does not keep to `{name}`.")


def link_and_beamformer(chunk: Keywords, dtype: tf.DType) -> tuple[Link, Matrix]:
    beamformer = tf.stop_gradient(chunk["beamformer"])
    power = tf.reduce_sum(tf.math.real(beamformer * tf.math.conj(beamformer)), [-2, -1])
    # Any positive power gives the same rates; that of V keeps float32 in range.
    link = link_of({**chunk, "power": tf.where(power > 1e-30, power, 1)}, dtype)
    return link, link.rescaled(chunk["beamformer"])
