"""Solves a checked problem, with the shipped weights or with a Keras model."""

import functools
import weakref
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import compiled
from keras_dufp.arguments.problems import Problem
from keras_dufp.batching import Batched
from keras_dufp.downlink.objectives import OF_RATES_ALONE
from keras_dufp.downlink.parameters import Keywords, beamformer_shape, objective_of
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.downlink.structure import structure_of
from keras_dufp.export.c.native import Native
from keras_dufp.layers.adaptive_update import effort_in
from keras_dufp.models import driver
from keras_dufp.models.training.base import is_unfolded
from keras_dufp.solvers import strategy
from keras_dufp.solvers.solution import Solution, solution_of
from keras_dufp.solvers.strategy import Effort

# One small layer is over so soon that the cost of a call counts.
_FAST_OVERHEAD = 0.2
_NO_ERRORS = dict.fromkeys(("error_variance", "nmse"), np.zeros(()))


class Programs(NamedTuple):
    """One kernel under TensorFlow, and in C for the problems that `compile_ahead` was told of."""

    batched: Batched
    native: Native


_of_models: weakref.WeakKeyDictionary[keras.Model, Programs] = weakref.WeakKeyDictionary()


def solve(problem: Problem, method: Effort | keras.Model) -> Solution:
    batched, native = _programs(problem, method)
    problem = _with_both_errors(problem)
    return native(problem) or batched(problem)


def compile_native(problem: Problem, method: Effort | keras.Model) -> None:
    """`solve` then runs C for problems of this kind."""
    _programs(problem, method).native.compile(_with_both_errors(problem))


def _with_both_errors(problem: Problem) -> Problem:
    """A variance and a share add up, so with one of them at 0 a single program serves both."""
    return problem if problem.keys().isdisjoint(_NO_ERRORS) else Problem(_NO_ERRORS | problem)


def _programs(problem: Problem, method: Effort | keras.Model) -> Programs:
    if isinstance(method, Effort):
        # In real cells an idle user costs too much time.
        pads = structure_of(problem).is_textbook and objective_of(problem) in OF_RATES_ALONE
        return _shipped(method, pads and problem.keys().isdisjoint(("min_rate", "demand")))
    if method not in _of_models:
        _of_models[method] = _of_model(weakref.proxy(method))
    return _of_models[method]


@functools.lru_cache(maxsize=32)
def _shipped(how: Effort, pads: bool) -> Programs:
    @compiled
    def kernel(chunk: Keywords) -> Solution:
        link = link_of(chunk, tf.float32)
        V = strategy.solve(link, strategy.shipped_network(link, how), how)
        return solution_of(link, V.like(link.H), how.gamma)

    overhead = _FAST_OVERHEAD if pads and how.effort == "fast" else 0
    options: dict[str, Any] = {"name": f"shipped {how}", "pads": pads}
    return Programs(
        Batched(kernel, overhead=overhead, **options), Native(kernel, splits=True, **options)
    )


def _of_model(model: Any) -> Programs:
    def run(chunk: Keywords, values: list[tf.Tensor]) -> Solution:
        problem = {name: x for name, x in chunk.items() if name != "index"}
        with keras.StatelessScope(list(zip(model.weights, values, strict=True))):
            if is_unfolded(model):
                link, V, _ = model.unfold(problem)
                return solution_of(link, V, effort_in(layers()).gamma)
            spec = tf.TensorSpec(beamformer_shape(problem))
            return Solution(driver.beamformer_of(model(problem["channel"]), spec))

    def weights() -> dict[str, Any]:
        return {"values": [tf.convert_to_tensor(x) for x in model.weights]}

    layers = functools.partial(driver.layers_in, model)
    # XLA lacks some operations that a layer of the user's may have, so their word counts.
    only_ours = is_unfolded(model) and all(map(driver.is_ours, getattr(model, "stack", [])))
    kernel = compiled(run) if only_ours or model.jit_compile is True else run
    return Programs(Batched(kernel, weights), Native(run, weights, splits=only_ours, layers=layers))
