"""Energy efficiency, `WSR / (power used + circuit_power)`, with the errors counted as noise."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import BlockDiagonal, Matrix, compiled
from keras_dufp.algebra.entrywise import minimum, over, sqrt, zeros_like
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.spectral import limited_solve
from keras_dufp.arguments import checks
from keras_dufp.baselines.keywords import problem_for
from keras_dufp.baselines.rules.exact import ExactWmmse
from keras_dufp.batching import Batched
from keras_dufp.downlink import errors, fp
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import KEYWORDS, PARAMETERS, TABLE, Keywords
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.solvers import starts
from keras_dufp.solvers.loop import Iterate

_HONOURED = (*PARAMETERS, "circuit_power")
_REAL_CELLS = tuple(name for name in KEYWORDS if TABLE[name].scope == "cell")
# Full power, and then a step down and one up, each pair half as long as the last.
_STEPS_DB = np.append(0, np.outer(64 / 2 ** np.arange(15), [-1, 1]))


@tf.autograph.experimental.do_not_convert
def efficient_rzf(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    *,
    circuit_power: Any,
    **cell: Any,
) -> Any:
    """`rzf` at the share of the power limits that gives the best energy efficiency.

    Each share that it tries has its own regulariser. It refuses the keywords of carriers.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    given |= {"circuit_power": circuit_power} | cell
    return _batched_rzf(problem_for(H, given, _HONOURED + _REAL_CELLS, "energy_efficiency"))


@tf.autograph.experimental.do_not_convert
def dinkelbach(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    *,
    circuit_power: Any,
    iterations: int = 100,
    **others: Any,
) -> Any:
    """Dinkelbach's method on WMMSE, for energy efficiency; error-aware if given an error.

    From `efficient_rzf`, each iteration is one of `wmmse` on `WSR - price * power used`, where the
    price is the efficiency so far. So the efficiency never falls.

    Args:
        iterations: How many; 0 gives the start.
        **others: It takes `nmse`. It refuses the keywords of real cells and carriers.
    """
    given = {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    given |= {"circuit_power": circuit_power} | others
    problem = problem_for(H, given, _HONOURED, "energy_efficiency")
    count = np.int32(checks.check_count("iterations", iterations, least=0))
    return _dinkelbach(problem | {"beamformer": _batched_rzf(problem)}, iterations=count)


def _efficiency(link: Link, V: Matrix) -> Matrix:
    """In nats over the link's unit of power, as the FP quadratic counts."""
    assert link.goal.circuit_power is not None
    rates = fp.receive(link, V, 1 + errors.stray_power(link, V)).rates()
    spent = V.power + link.goal.circuit_power / link.root_power.abs2
    return rates.dot(link.weights) * math.log(2) / spent


@Batched
@compiled
def _batched_rzf(chunk: Keywords) -> tf.Tensor:
    link, factors = link_of(chunk, tf.float64), tf.constant(10 ** (_STEPS_DB / 10))

    def attempt(index: tf.Tensor, best: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        share = minimum(best[0] * tf.gather(factors, index), 1)
        V = starts.rzf(errors.scaled(link, share)._replace(H=link.H * sqrt(share))) * sqrt(share)
        found = share, _efficiency(link, V), V
        better = over(found[1] - best[1], 0)
        return tuple(x * better + y * (1 - better) for x, y in zip(found, best, strict=True))

    zero = zeros_like(link.root_power)
    first: tuple[Matrix, ...] = zero + 1, zero, 0.0 * link.H
    return link.beamformer(repeat(len(_STEPS_DB), attempt, first)[2])


class _Dinkelbach(ExactWmmse):
    def iterate(self, index: tf.Tensor, at: Iterate[None]) -> Iterate[None]:
        def system() -> tuple[Matrix, BlockDiagonal, Matrix]:
            *_, u, amplitudes = self.surrogate(at)
            load = errors.error_load(self.link, u.gram.trace) + _efficiency(self.link, at.V)
            return self.link.H @ u, amplitudes.adjoint, load

        return at._replace(V=limited_solve(system))


# Each iteration is many small operations outside XLA, so longer chunks pay.
@functools.partial(Batched, overhead=1)
def _dinkelbach(chunk: Keywords, iterations: tf.Tensor) -> tf.Tensor:
    link = link_of(chunk, tf.float64)
    return link.beamformer(_Dinkelbach(link).solve(link.rescaled(chunk["beamformer"]), iterations))
