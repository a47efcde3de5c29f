"""Scores beamformers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.draws import uniform
from keras_dufp.algebra.order import order_statistic
from keras_dufp.algebra.tracing import compiled
from keras_dufp.arguments import checks, problems
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.batching import Batched, Problem
from keras_dufp.channels.error_models import ISOTROPIC, ErrorModel, as_error_model
from keras_dufp.downlink import drawn
from keras_dufp.downlink.link import Link, link_of
from keras_dufp.downlink.parameters import (
    FLOORS,
    LIMITS,
    beamformer_shape,
    has_common_stream,
    rank_of,
    sites_of,
    trailing_shape,
    user_antennas_of,
)

_MOST_DRAWS_PER_BLOCK = 1024
_MOST_CHANNELS_PER_CHUNK = 128
_RESPONSES_PER_DRAW = 2**13
_RESPONSES_PER_BLOCK = _RESPONSES_PER_DRAW * _MOST_DRAWS_PER_BLOCK
_COVARIANCE_ENTRIES_PER_CHUNK = 2**16
# What limits V, and has no part in its rates.
_CONSTRAINTS = (*LIMITS, "serving", "streams", "total_streams", "bands_per_precoder", "probe_cap")
_AIMS: tuple[str, ...] = ("objective", "objective_values", "circuit_power", "probes", *FLOORS)


@bridged
@tf.autograph.experimental.do_not_convert
def robust_wsr(
    H: Any,
    V: Any,
    error_variance: Any = None,
    noise: Any = 1.0,
    gamma: float = 0.05,
    seed: int = 0,
    *,
    weights: Any = None,
    num_draws: int = 1000,
    error_model: Any = None,
    **cell: Any,
) -> Any:
    """The `ceil(gamma * num_draws)`-th smallest WSR over drawn true channels, in bit/s/Hz.

    The draws depend only on `seed`, `num_draws`, L, K and a channel's position, so methods that
    are scored with one seed meet the same errors. Up to 128 neighbouring channels share
    one set of draws, which each turns by random phases of its own if the errors are isotropic.
    With `error_covariance` and more than 8 antennas, errors are drawn as they are heard through V,
    so only like beamformers meet like errors.

    Args:
        H: Channel estimates, complex `[..., L, K]`.
        V: Beamformers of the same shape.
        error_variance: Per antenna; broadcasts to `[..., K]`; 0.05 by default.
        noise: Broadcasts to `[..., K]`.
        gamma: The outage probability, between 0 and 1.
        seed: Chooses the draws.
        weights: Broadcast to `[..., K]`; 1 by default.
        num_draws: At least `1 / gamma`.
        error_model: Takes the place of `error_variance`; see `UncertaintyInjection`.
        **cell: The other link keywords of `beamform`. Limits and caps change no rate, but a `V`
            that breaks one gets a warning. Rates count only up to `demand`. The objective and the
            floors say only how a common stream is shared; `assess` scores them.

    Returns:
        One value for each channel, `[...]`.
    """
    keywords = {"noise": noise, "error_variance": error_variance, "weights": weights} | cell
    return _quantile(H, V, keywords, "sum", gamma, seed, num_draws, error_model)


@bridged
@tf.autograph.experimental.do_not_convert
def outage_rates(
    H: Any,
    V: Any,
    error_variance: Any = None,
    noise: Any = 1.0,
    gamma: float = 0.05,
    seed: int = 0,
    *,
    num_draws: int = 1000,
    error_model: Any = None,
    on_served_bands: bool = False,
    **cell: Any,
) -> Any:
    """The rate that each user misses with probability `gamma`, in bit/s/Hz, `[..., K]`.

    This is what link adaptation needs. The arguments and the draws are those of `robust_wsr`;
    weights play no part. Users seldom fade together, so these add up to less than the robust WSR.

    Args:
        on_served_bands: On a carrier, whether to take a user's mean over the bands in which it has
            a beam, and not over all. Choose its modulation and code from that mean.
    """
    keywords = {"noise": noise, "error_variance": error_variance} | cell
    if on_served_bands and cell.get("bands_per_precoder") is None:
        raise ValueError("`on_served_bands` needs a carrier: give `bands_per_precoder`.")
    found = _quantile(H, V, keywords, None, gamma, seed, num_draws, error_model)
    if not on_served_bands:
        return found
    # A band without a beam carries exactly nothing, whatever the errors.
    by_user = tf.stack(tf.split(tf.abs(checks.as_array("V", V)) > 0, found.shape[-1], -1), -1)
    served = tf.reduce_mean(tf.cast(tf.reduce_any(by_user, [-3, -2]), found.dtype), -2)
    result = tf.math.divide_no_nan(found, served)
    return result if tf.is_tensor(found) else result.numpy()


def _quantile(
    H: Any,
    V: Any,
    keywords: dict[str, Any],
    objective: str | None,
    gamma: float,
    seed: int,
    num_draws: int,
    error_model: Any,
) -> Any:
    problem, options = drawn_problem(H, V, keywords, gamma, seed, num_draws, error_model)
    return _scores(problem, objective=objective, **options)


def drawn_problem(
    H: Any,
    V: Any,
    keywords: dict[str, Any],
    gamma: float,
    seed: int,
    num_draws: int,
    error_model: Any,
    keeps_goal: bool = False,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The checked problem, and the options of a kernel that scores it on draws."""
    num_draws = checks.check_count("num_draws", num_draws)
    checks.quantile_rank(gamma := checks.check_gamma(gamma), num_draws)
    if error_model is not None:
        if keywords.get("error_covariance") is not None:
            raise ValueError("Give `error_model` or `error_covariance`, not both.")
        keywords = keywords | {"error_variance": 0.0}
    problem = scored_problem(H, V, keywords, keeps_goal)
    *bands, antennas, columns = (x or 1 for x in problem["channel"].shape[-rank_of(problem) :])
    size = min(_RESPONSES_PER_DRAW // columns**2, _MOST_CHANNELS_PER_CHUNK)
    if "error_covariance" in problem:
        size = min(size, _COVARIANCE_ENTRIES_PER_CHUNK // (columns * antennas**2))
    return problem, {
        "size": max(size // math.prod(bands), 1),
        "seed": np.int32(checks.check_seed(seed)),
        "gamma": gamma,
        "num_draws": num_draws,
        "error_model": as_error_model(error_model),
    }


@bridged
@tf.autograph.experimental.do_not_convert
def wsr(H: Any, V: Any, noise: Any = 1.0, weights: Any = None, **cell: Any) -> Any:
    """The weighted sum rate on exactly the channel `H`, in bit/s/Hz.

    `sum_k w_k log2(1 + |h_k^H v_k|^2 / (sum_{j != k} |h_k^H v_j|^2 + noise_k))`

    Args:
        H: Channels, complex `[..., L, K]`.
        V: Beamformers of the same shape.
        noise: Broadcasts to `[..., K]`.
        weights: Broadcast to `[..., K]`; 1 by default.
        **cell: As for `robust_wsr`. Errors play no part in this rate.

    Returns:
        One value for each channel, `[...]`.
    """
    return _exact(H, V, {"noise": noise, "weights": weights} | cell, "sum")


@bridged
@tf.autograph.experimental.do_not_convert
def rates(H: Any, V: Any, noise: Any = 1.0, **cell: Any) -> Any:
    """Each user's rate on exactly the channel `H`, in bit/s/Hz, `[..., K]`.

    These are the terms of `wsr`, without the weights. The arguments are those of `wsr`.
    """
    return _exact(H, V, {"noise": noise} | cell, None)


def _exact(H: Any, V: Any, keywords: dict[str, Any], objective: str | None) -> Any:
    no_error = {"error_variance": None if keywords.get("error_covariance") is not None else 0.0}
    problem = scored_problem(H, V, no_error | keywords)
    problem = {name: x for name, x in problem.items() if not name.startswith("error")}
    return _values(problem, objective=objective)


def interval_of_mean(scores: np.ndarray) -> float | None:
    """Half the width of the 95 % interval of the mean of scores or paired differences, `[n]`.

    Neighbouring channels share their draws, so the spread is taken between groups of them.
    """
    if len(scores) < 2:
        return None
    count = max(len(scores) // _MOST_CHANNELS_PER_CHUNK, min(len(scores), 8))
    means = [group.mean(dtype=float) for group in np.array_split(scores, count)]
    error = np.std(means, ddof=1) / math.sqrt(count)
    return float(error * scipy.special.stdtrit(count - 1, 0.975))


def scored_problem(
    channel: Any, beamformer: Any, keywords: dict[str, Any], keeps_goal: bool = False
) -> dict[str, Any]:
    """The problem without its limits, which say nothing of the rates of a given V.

    Nor do the objective, floors and probes, but for how they share out a common stream.
    """
    given = problems.with_defaults(keywords)
    given = {
        name: x for name, x in given.items() if name != "power" or keywords.get(name) is not None
    }
    problem = problems.check_problem(channel, given)
    problem["beamformer"] = _checked_beamformer(beamformer, problem)
    dropped = () if keeps_goal or has_common_stream(problem) else _AIMS
    dropped += (*_CONSTRAINTS, "is_exclusive")
    rest = {name: x for name, x in problem.items() if name not in dropped}
    # Each band is scored with the V that it has.
    rest |= {"bands_per_precoder": 1} if "bands_per_precoder" in problem else {}
    if values := problems.known(problem):
        _warn_if_infeasible(values)
        parts = values["beamformer"].reshape(*values["channel"].shape[:-2], -1)
        problems.check_units(
            {name: values[name] for name in rest} | {"power": np.vecdot(parts, parts).real}
        )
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


def link_and_beamformer(chunk: Problem, dtype: tf.DType) -> tuple[Link, Matrix]:
    beamformer = tf.stop_gradient(chunk["beamformer"])
    power = tf.reduce_sum(tf.math.real(beamformer * tf.math.conj(beamformer)), [-2, -1])
    # Any positive power gives the same rates; that of V keeps float32 in range.
    link = link_of({**chunk, "power": tf.where(power > 1e-30, power, 1)}, dtype)
    return link, link.rescaled(chunk["beamformer"])


def compiled_if_possible(
    kernel: Callable[..., tf.Tensor], chunk: Problem, seed: tf.Tensor, **options: Any
) -> tf.Tensor:
    """A distribution of the user's may have operations that XLA lacks."""
    score: Any = functools.partial(kernel, **options)
    return (compiled(score) if options["error_model"] is ISOTROPIC else score)(chunk, seed)


def _score_chunk(chunk: Problem, seed: tf.Tensor, gamma: float, **options: Any) -> tf.Tensor:
    link, _, draws = drawn_chunk(chunk, seed, **options)
    quantile = order_statistic(draws, checks.quantile_rank(gamma, options["num_draws"]))
    return tf.reshape(quantile, [-1] if options["objective"] else [-1, link.users])


_scores = Batched(functools.partial(compiled_if_possible, _score_chunk))


def drawn_chunk(
    chunk: Problem, seed: tf.Tensor, num_draws: int, error_model: ErrorModel, objective: str | None
) -> tuple[Link, Matrix, tf.Tensor]:
    """The link, V, and `ErrorModel.wsr_draws`, which are made in blocks that fit in memory."""
    if error_model is ISOTROPIC:
        chunk = {**chunk, "channel": _turned(chunk["channel"], tf.stack([seed, ~chunk["index"]]))}
    link, V = link_and_beamformer(chunk, tf.float32)
    responses = link.bands.length * link.H.columns**2
    most = (
        min(max(_RESPONSES_PER_BLOCK // responses, 1), _MOST_DRAWS_PER_BLOCK)
        if link.bands.length > 1
        else _MOST_DRAWS_PER_BLOCK
    )
    num_blocks = math.ceil(num_draws / most)
    block_size = math.ceil(num_draws / num_blocks)

    def block(index: tf.Tensor | int) -> tf.Tensor:
        block_seed = tf.stack([seed, chunk["index"] * num_blocks + index])
        return error_model.wsr_draws(link, V, block_size, block_seed, objective)

    if num_blocks == 1:
        return link, V, block(0)
    blocks = tf.map_fn(
        block, tf.range(num_blocks), fn_output_signature=tf.float32, parallel_iterations=1
    )
    draws = tf.reshape(tf.transpose(blocks, [1, 0, 2]), [-1, num_blocks * block_size])
    return link, V, draws[:, :num_draws]


def _turned(channel: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """A user's phase changes no rate, but it keeps like channels from erring alike."""
    count, *between, users = channel.shape
    angle = 2 * math.pi * uniform([count, *[1] * len(between), users], seed)
    return channel * tf.cast(tf.complex(tf.cos(angle), tf.sin(angle)), channel.dtype)


@Batched
def _values(chunk: Problem, objective: str | None) -> tf.Tensor:
    link, V = link_and_beamformer(chunk, tf.float64)
    return tf.reshape(drawn.exact(objective, link, V), [-1] if objective else [-1, link.users])
