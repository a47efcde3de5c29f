"""WMMSE and fractional programming."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, compiled
from keras_dufp.algebra.batches import as_they_are, spanned
from keras_dufp.arguments import checks
from keras_dufp.baselines import linear
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.baselines.rules.exact import ExactFp, ExactWmmse, PlainWmmse
from keras_dufp.batching import Batched
from keras_dufp.downlink.limits import project
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.downlink.structure import structure_of


@tf.autograph.experimental.do_not_convert
def wmmse(
    H: Any,
    power: Any = None,
    noise: Any = None,
    iterations: int = 6,
    weights: Any = None,
    error_variance: Any = None,
    start: Any = "matched_filter",
    **cell: Any,
) -> Any:
    """The weighted minimum mean square error algorithm; error-aware if given an error.

    The error-aware form adds `error_variance_k ||V||^2` to the interference of user k, and
    `sum_k |u_k|^2 error_variance_k` to the diagonal of A. Where the power limit is slack, the
    result has less than full power. Beyond the paper's cell there is a multiplier for each
    limit; where there are several, each iteration updates them four times.

    Args:
        iterations: How many; 0 gives the start.
        start: `"matched_filter"`, `"rzf"`, or beamformers with the shape of `H`. Neither of the
            first two is better everywhere.
    """
    parameters = {"power": power, "noise": noise, "error_variance": error_variance}
    return _run(ExactWmmse, H, parameters | {"weights": weights} | cell, iterations, start)


@tf.autograph.experimental.do_not_convert
def fp(
    H: Any,
    power: Any = 10.0,
    noise: Any = None,
    iterations: int = 6,
    weights: Any = None,
    start: Any = "matched_filter",
) -> Any:
    """Fractional programming (eq. 10 to 13). On this problem its iterates are those of WMMSE.

    Args:
        iterations, start: As for `wmmse`.
    """
    parameters = {"power": power, "noise": noise, "weights": weights}
    return _run(ExactFp, H, parameters, iterations, start)


def _run(
    rule: type[ExactFp], H: Any, parameters: dict[str, Any], iterations: Any, start: Any
) -> Any:
    problem = problem_for(H, parameters)
    if tf.is_symbolic_tensor(iterations):
        iterations = tf.cast(iterations, tf.int32)
    else:
        known = iterations.numpy() if tf.is_tensor(iterations) else iterations
        iterations = np.int32(checks.check_count("iterations", known, least=0))
    if start is not None and not isinstance(start, str):
        problem["beamformer"] = checks.check_like_channel("start", start, problem["channel"])
        start = None
    elif (start := start or "matched_filter") not in linear.STARTS:
        raise ValueError(
            f"`start` must be one of {tuple(linear.STARTS)}, or beamformers. "
            f"Received: start={start!r}"
        )
    if structure_of(problem := problem.simplest()).is_textbook:
        return _solve_exactly(problem, rule=rule, start=start, iterations=iterations)
    return _solve(problem, start=start, iterations=iterations)


def _started(chunk: Keywords, start: str | None) -> tuple[Link, Matrix]:
    link = link_of(chunk, tf.float64)
    given = chunk["beamformer"] if start is None else linear.STARTS[start](chunk)
    return link, project(link, link.rescaled(given))


@Batched
@compiled
def _solve(chunk: Keywords, start: str | None, iterations: tf.Tensor) -> tf.Tensor:
    link, first = _started(chunk, start)
    last = PlainWmmse(link).solve(first, iterations)
    return tf.where(iterations > 0, link.beamformer(last), link.beamformer(first))


# Each iteration is many small operations outside XLA, so longer chunks pay.
@functools.partial(Batched, overhead=1)
def _solve_exactly(
    chunk: Keywords, rule: type[ExactFp], start: str | None, iterations: tf.Tensor
) -> tf.Tensor:
    link, first = _started(chunk, start)
    solver, count = rule(link), iterations
    at = solver.start(first)
    if link.H.rows > link.H.columns:
        # The first iteration leads into the span of the channels, and L drops out of the loop.
        solver, count = rule(spanned(link, as_they_are)), tf.maximum(iterations - 1, 0)
        at = solver.run(at, 1)
    last = solver.finish(solver.run(at, count))
    return tf.where(iterations > 0, link.beamformer(last), link.beamformer(first))
