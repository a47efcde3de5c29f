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
from keras_dufp.algebra.tracing import compiled
from keras_dufp.arguments import checks
from keras_dufp.arguments.keywords import EXACT, merged, without_errors
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.batching import Batched
from keras_dufp.channels.error_models import ISOTROPIC, ErrorModel, as_error_model
from keras_dufp.downlink import drawn
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords, rank_of
from keras_dufp.scores.problems import link_and_beamformer, scored_problem
from keras_dufp.scores.quantiles import MOST_KEPT, Block, order_statistics

_MOST_DRAWS_PER_BLOCK = 1024
_MOST_CHANNELS_PER_CHUNK = 128
_DRAWS_PER_CHUNK = 8 * MOST_KEPT
_RESPONSES_PER_DRAW = 2**13
_RESPONSES_PER_BLOCK = _RESPONSES_PER_DRAW * _MOST_DRAWS_PER_BLOCK
_COVARIANCE_ENTRIES_PER_CHUNK = 2**16


@bridged
@tf.autograph.experimental.do_not_convert
def robust_wsr(
    H: Any,
    V: Any,
    error_variance: Any = None,
    noise: Any = None,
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
        error_variance, noise: As for `beamform`. By default the error is `nmse=0.05`.
        gamma: The outage probability, between 0 and 1.
        seed: Chooses the draws.
        weights: Broadcast to `[..., K]`; 1 by default.
        num_draws: At least `1 / gamma`.
        error_model: Takes the place of `error_variance` or `nmse`; see `UncertaintyInjection`.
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
    noise: Any = None,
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
        keywords = merged(keywords, EXACT)
    problem = scored_problem(H, V, keywords, keeps_goal)
    *bands, antennas, columns = (x or 1 for x in problem["channel"].shape[-rank_of(problem) :])
    size = min(_RESPONSES_PER_DRAW // columns**2, _MOST_CHANNELS_PER_CHUNK)
    size = min(size, _DRAWS_PER_CHUNK // min(num_draws, MOST_KEPT))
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
def wsr(H: Any, V: Any, noise: Any = None, weights: Any = None, **cell: Any) -> Any:
    """The weighted sum rate on exactly the channel `H`, in bit/s/Hz.

    `sum_k w_k log2(1 + |h_k^H v_k|^2 / (sum_{j != k} |h_k^H v_j|^2 + noise_k))`

    Args:
        H: Channels, complex `[..., L, K]`.
        V: Beamformers of the same shape.
        noise, weights: Broadcast to `[..., K]`; 1 by default.
        **cell: As for `robust_wsr`. Errors play no part in this rate.

    Returns:
        One value for each channel, `[...]`.
    """
    return _exact(H, V, {"noise": noise, "weights": weights} | cell, "sum")


@bridged
@tf.autograph.experimental.do_not_convert
def rates(H: Any, V: Any, noise: Any = None, **cell: Any) -> Any:
    """Each user's rate on exactly the channel `H`, in bit/s/Hz, `[..., K]`.

    These are the terms of `wsr`, without the weights. The arguments are those of `wsr`.
    """
    return _exact(H, V, {"noise": noise} | cell, None)


def _exact(H: Any, V: Any, keywords: dict[str, Any], objective: str | None) -> Any:
    problem = scored_problem(H, V, merged(EXACT, keywords))
    return _values(without_errors(problem), objective=objective)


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


def compiled_if_possible(
    kernel: Callable[..., Any], chunk: Keywords, seed: tf.Tensor, **options: Any
) -> Any:
    """A distribution of the user's may have operations that XLA lacks."""
    score: Any = functools.partial(kernel, **options)
    return (compiled(score) if options["error_model"] is ISOTROPIC else score)(chunk, seed)


def _score_chunk(
    chunk: Keywords,
    seed: tf.Tensor,
    gamma: float,
    num_draws: int,
    error_model: ErrorModel,
    objective: str | None,
) -> tf.Tensor:
    link, _, block, num_blocks = drawn_chunk(chunk, seed, num_draws, error_model, objective)
    shape = [chunk["channel"].shape[0], *([] if objective else [link.users])]
    ranks = [checks.quantile_rank(gamma, num_draws)]
    return tf.reshape(
        order_statistics(block, num_blocks, math.prod(shape), num_draws, ranks), shape
    )


_scores = Batched(functools.partial(compiled_if_possible, _score_chunk))


def drawn_chunk(
    chunk: Keywords, seed: tf.Tensor, num_draws: int, error_model: ErrorModel, objective: str | None
) -> tuple[Link, Matrix, Block, int]:
    """The link, V, and `ErrorModel.wsr_draws` in blocks that fit in memory, with their number."""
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

    def block(index: tf.Tensor) -> tf.Tensor:
        block_seed = tf.stack([seed, chunk["index"] * num_blocks + index])
        return error_model.wsr_draws(link, V, block_size, block_seed, objective)

    return link, V, block, num_blocks


def _turned(channel: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """A user's phase changes no rate, but it keeps like channels from erring alike."""
    count, *between, users = channel.shape
    angle = 2 * math.pi * uniform([count, *[1] * len(between), users], seed)
    return channel * tf.cast(tf.complex(tf.cos(angle), tf.sin(angle)), channel.dtype)


@Batched
def _values(chunk: Keywords, objective: str | None) -> tf.Tensor:
    link, V = link_and_beamformer(chunk, tf.float64)
    return tf.reshape(drawn.exact(objective, link, V), [-1] if objective else [-1, link.users])
