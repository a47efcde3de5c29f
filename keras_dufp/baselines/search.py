"""A slow search for the best robust WSR, to measure other methods against."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import inverse_root, minimum, row_max
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.order import mean_of_ranks
from keras_dufp.arguments import checks
from keras_dufp.arguments.problems import Problem
from keras_dufp.baselines.iterative import wmmse
from keras_dufp.batching import Batched
from keras_dufp.channels.error_models import ISOTROPIC
from keras_dufp.downlink.limits import full_power
from keras_dufp.downlink.parameters import Keywords, full_shape
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.scores.evaluation import robust_wsr

_MOST_SUBSETS = 63
_FINALISTS = 4
_WMMSE_ITERATIONS = 100
_FIRST_STEP, _MOMENTUM = 0.03, 0.8
_CHANNELS_PER_BLOCK = 64


def best_known(
    H: Any,
    power: Any = 10.0,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    *,
    nmse: Any = None,
    gamma: float = 0.05,
    steps: int = 150,
    seed: int = 0,
    progress: Callable[[int], Any] | None = None,
) -> np.ndarray:
    """The best beamformers that a search finds, channel by channel. It proves no optimum.

    It runs error-aware WMMSE from each subset of the users, ascends the quantile itself from the
    best four, and keeps the winner on further draws. Past 6 users it tries the 63 largest
    subsets. It runs eagerly, and never uses the draws of `robust_wsr` with the same seed.

    Args:
        gamma: The outage probability, between 0 and 1.
        steps: Of the ascent.
        seed: Chooses the draws.
        progress: Called with the number of channels that have just been finished.
    """
    parameters = {"power": power, "noise": noise, "error_variance": error_variance}
    problem = Problem.of(H, parameters | {"nmse": nmse, "weights": weights})
    checks.check_gamma(gamma)
    checks.check_count("steps", steps)
    rng = np.random.default_rng(checks.check_seed(seed))
    full = Problem({x: np.broadcast_to(problem[x], full_shape(x, problem)) for x in problem})
    blocks = []
    for first in range(0, full.count, _CHANNELS_PER_BLOCK):
        block = full.take(np.arange(first, min(first + _CHANNELS_PER_BLOCK, full.count)))
        blocks.append(_search(block, gamma, steps, rng))
        if progress is not None:
            progress(len(blocks[-1]))
    return np.concatenate(blocks).reshape(full["channel"].shape)


def _search(
    block: dict[str, Any], gamma: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    channel, power = block["channel"], block["power"]
    link = {name: block[name] for name in block if name not in ("channel", "power")}
    num_draws = max(1000, math.ceil(20 / gamma))

    def best(candidates: list[np.ndarray], count: int, num_draws: int) -> np.ndarray:
        options: dict[str, Any] = link | {
            "gamma": gamma,
            "num_draws": num_draws,
            "seed": _own_seed(rng),
        }
        scores = np.array([robust_wsr(channel, V, **options) for V in candidates])
        ranking = np.argsort(-scores, 0, kind="stable")[:count]
        return np.take_along_axis(np.array(candidates), ranking[..., None, None], 0)

    def converge(subset: np.ndarray | float, start: str) -> np.ndarray:
        masked = link | {"weights": link["weights"] * subset}
        return wmmse(channel, power, iterations=_WMMSE_ITERATIONS, start=start, **masked)

    subsets = itertools.islice(_subsets(channel.shape[-1]), _MOST_SUBSETS)
    starts = [converge(1.0, "matched_filter"), *(converge(subset, "rzf") for subset in subsets)]
    finalists = list(best(starts, _FINALISTS, num_draws))
    ascended = [
        _ascend(
            block | {"beamformer": start},
            size=max(1, min(16, 256 // channel.shape[-1] ** 2)),
            seed=_own_seed(rng),
            steps=steps,
            rank=checks.quantile_rank(gamma, num_draws),
            num_draws=num_draws,
        )
        for start in finalists
    ]
    return best(ascended + finalists[:1], 1, 8 * num_draws)[0]


def _own_seed(rng: np.random.Generator) -> np.int32:
    """Far from the small seeds that people score with."""
    return np.int32(rng.integers(2**30, 2**31))


def _subsets(users: int) -> Iterator[np.ndarray]:
    for size in range(users, 0, -1):
        for members in itertools.combinations(range(users), size):
            yield np.isin(np.arange(users), members)


@Batched
@tf.function(jit_compile=True, autograph=False)
def _ascend(chunk: Keywords, seed: tf.Tensor, steps: int, rank: int, num_draws: int) -> tf.Tensor:
    """Normalised gradient ascent with momentum on the sphere of full power, on fresh draws."""
    link = link_of(chunk, tf.float32)
    window = min(rank // 2, num_draws - rank)
    # Steps shrink with the beams' tolerance for errors, which is about 1 / sqrt(SINR).
    sinr = link.H.column_power / (1 + link.error_variance) / link.H.columns
    reach = _FIRST_STEP * minimum(3 * inverse_root(1 + row_max(sinr)), 1)

    def step(index: tf.Tensor, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        def smoothed_quantile(V: Matrix) -> tf.Tensor:
            draws = ISOTROPIC.wsr_draws(link, full_power(V), num_draws, tf.stack([seed, index]))
            return mean_of_ranks(draws, rank - window, rank + window)

        V, velocity = carry
        direction = full_power(V.gradient_of(smoothed_quantile))
        velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * direction
        length = reach * tf.square(1 - tf.cast(index, tf.float32) / steps)
        return full_power(V + velocity * length), velocity

    first = full_power(link.rescaled(chunk["beamformer"]))
    return link.beamformer(repeat(steps, step, (first, 0.0 * first))[0])
