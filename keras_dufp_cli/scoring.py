"""The scores of beamformers on a command's problem. Each has one batch axis."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from keras_dufp.arguments.keywords import without_errors
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import full_shape

# Covariances or probes for each channel are L times its size, so few are formed at once.
_MOST_MATRIX_ENTRIES = 2**24


def blocks(problem: Problem, most: int | None = None) -> Iterator[tuple[np.ndarray, Problem]]:
    """Runs of flat indices, each with its channels or carriers."""
    size = most or problem.count
    for name in filter(problem.varies, ("error_covariance", "error_profile", "probes")):
        shape = full_shape(name.replace("profile", "covariance"), problem)[-3:]
        size = min(size, max(_MOST_MATRIX_ENTRIES // math.prod(problem.bands + shape), 1))
    for rows in np.split(np.arange(problem.count), range(size, problem.count, size)):
        yield rows, problem.take(rows)


def counted_weights(problem: Problem) -> np.ndarray:
    """The users' weights, `[n, K]`, with 0 for those who have no channel or no site."""
    weights = np.broadcast_to(problem["weights"], full_shape("weights", problem))
    heard = problem["channel"].any(-2).reshape(*weights.shape, -1).any(-1)
    if "error_covariance" in problem:
        heard |= problem["error_covariance"].any((-2, -1))
    counted = weights * heard * np.atleast_2d(problem.get("serving", True)).any(-2)
    counted = counted.max(-2) if problem.bands else counted
    return counted.reshape(problem.count, -1)


def wsr(problem: Problem, V: np.ndarray) -> np.ndarray:
    each = (
        dufp.wsr(x["channel"], V[rows], **without_errors(x.link)) for rows, x in blocks(problem)
    )
    return np.concatenate(list(each))


def on_draws(score: Callable, problem: Problem, V: np.ndarray, args: Namespace) -> Any:
    """`score` is `robust_wsr`, `outage_rates` or `assess`."""
    options, found = {"gamma": args.gamma, "num_draws": args.draws}, []
    for rows, block in blocks(problem):
        seed = (args.seed + int(rows[0])) % 2**31
        found.append(score(block["channel"], V[rows], seed=seed, **block.link, **options))
    return tf.nest.map_structure(lambda *x: np.concatenate(x).astype(float), *found)
