"""WMMSE and fractional programming."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.baselines import linear
from keras_dufp.batching import Batched, Problem
from keras_dufp.ops import fp as fp_ops
from keras_dufp.ops import packed
from keras_dufp.ops.exact_step import inner, limited_solve
from keras_dufp.ops.link import link_of
from keras_dufp.ops.projection import project_total, root

# From `H^H V`, the weights and the noise: the factors u and amplitude of `ops.exact_step`.
Factors = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]


@tf.autograph.experimental.do_not_convert
def wmmse(
    H: Any,
    power: Any = 10.0,
    noise: Any = 1.0,
    iterations: int = 6,
    weights: Any = None,
    error_variance: Any = 0.0,
    start: Any = "matched_filter",
) -> Any:
    """The weighted minimum mean square error algorithm; error-aware if given an error variance.

    The error-aware form adds `error_variance_k ||V||^2` to the interference of user k, and
    `sum_k |u_k|^2 error_variance_k` to the diagonal of A. Where the power limit is slack, the
    result has less than full power.

    Args:
        iterations: How many; 0 gives the start.
        start: `"matched_filter"`, `"rzf"`, or beamformers with the shape of `H`. Neither of the
            first two is better everywhere.
    """
    parameters = {"power": power, "noise": noise, "error_variance": error_variance}
    return _run(_wmmse_factors, H, parameters | {"weights": weights}, iterations, start)


@tf.autograph.experimental.do_not_convert
def fp(
    H: Any,
    power: Any = 10.0,
    noise: Any = 1.0,
    iterations: int = 6,
    weights: Any = None,
    start: Any = "matched_filter",
) -> Any:
    """Fractional programming (eq. 10 to 13). On this problem its iterates are those of WMMSE.

    Args:
        iterations, start: As for `wmmse`.
    """
    parameters = {"power": power, "noise": noise, "error_variance": 0.0, "weights": weights}
    return _run(_fp_factors, H, parameters, iterations, start)


def _run(factors: Factors, H: Any, parameters: dict[str, Any], iterations: Any, start: Any) -> Any:
    problem = checks.check_problem(H, parameters)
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
    # Each iteration is many small operations outside XLA, so larger chunks pay.
    return _iterate(problem, stretch=4, factors=factors, start=start, iterations=iterations)


def _wmmse_factors(
    gains: tf.Tensor, weights: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    gain, signal, interference = fp_ops.reception(gains)
    received = signal + interference + noise
    receiver, mean_square_error = gain / received, (interference + noise) / received
    amplitude = root(weights / mean_square_error)
    return receiver * amplitude, amplitude


def _fp_factors(
    gains: tf.Tensor, weights: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    g, u = fp_ops.auxiliaries(gains, weights, noise)
    return u, fp_ops.amplitudes(g, weights)


@tf.function(jit_compile=True, autograph=False)
def _quadratic(
    factors: Factors, gains: tf.Tensor, power: tf.Tensor, weights: tf.Tensor, error: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """u and the amplitudes as complex `[n, 1, K]`, and the errors' load on the diagonal of A."""
    u, amplitude = factors(packed.pack(gains, True), weights, 1 + error * power)
    load = tf.reshape(packed.sum_columns(packed.abs2(u) * error), [-1])
    return (
        packed.unpack(u, [-1]),
        tf.cast(packed.unpack_real(amplitude, [-1]), gains.dtype),
        load,
    )


@Batched
def _iterate(
    chunk: Problem, factors: Factors, start: str | None, iterations: tf.Tensor
) -> tf.Tensor:
    given = chunk if start is None else {**chunk, "beamformer": linear.STARTS[start](chunk)}
    link = link_of(given, dtype=tf.float64, batch_last=False)
    channel = packed.unpack(link.channel, [-1])
    first = packed.unpack(project_total(link.beamformer), [-1])
    weights, error = (packed.with_layout(x, True) for x in (link.weights, link.error_variance))

    def quadratic(beamformer: tf.Tensor) -> tuple[tf.Tensor, ...]:
        gains = tf.matmul(channel, beamformer, adjoint_a=True)
        return _quadratic(factors, gains, inner(beamformer, beamformer), weights, error)

    # With L > K the iterate is X in V = H X, and L drops out of the loop.
    reduced = link.antennas > link.users
    gram = tf.matmul(channel, channel, adjoint_a=True) if reduced else None
    identity = tf.eye(link.users, dtype=channel.dtype)

    def step(_: tf.Tensor, terms: tuple[tf.Tensor, ...]) -> tuple:
        u, amplitude, load = terms
        if not reduced:
            factor = channel * u
            curvature = tf.matmul(factor, factor, adjoint_b=True)
            beamformer = limited_solve(curvature, factor * amplitude, load, through_gram=False)
            return beamformer, quadratic(beamformer)
        curvature = tf.linalg.adjoint(u) * gram * u
        solution = limited_solve(curvature, identity * amplitude, load, through_gram=True)
        mix = tf.linalg.matrix_transpose(u) * solution
        gains = tf.matmul(gram, mix)
        power = inner(gains, mix)
        return mix, _quadratic(factors, gains, power, weights, error)

    carry = tf.zeros_like(gram if reduced else first), quadratic(first)
    last = tf.while_loop(
        lambda *_: True, step, carry, maximum_iterations=iterations, parallel_iterations=1
    )[0]
    result = tf.where(iterations > 0, tf.matmul(channel, last) if reduced else last, first)
    return link._replace(beamformer=project_total(link.pack(result))).physical_beamformer([-1])
