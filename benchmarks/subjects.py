"""The models that are timed, and how their results are scored."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_dufp as dufp


def layers_of(model: dufp.UIDUFP) -> list[keras.layers.Layer]:
    """The same model, as a user would stack it."""
    layers = [dufp.MatchedFilter()]
    for sizes in model.step_sizes:
        layers.append(dufp.FPAuxUpdate())
        for size in sizes:
            layers += [dufp.PGDStep(size), dufp.PowerProjection()]
    return layers


def as_sequential(model: dufp.UIDUFP) -> keras.Sequential:
    return keras.Sequential([*layers_of(model), dufp.Readout()])


def compiled(function: Callable, H: np.ndarray, jit_compile: bool = True) -> Callable[[], Any]:
    """A call of `function(H)` that is traced on first use, and waits for its result."""
    graph, channel = tf.function(function, jit_compile=jit_compile, autograph=False), tf.constant(H)
    concrete = functools.cache(lambda: graph.get_concrete_function(channel))
    return lambda: concrete()(channel).numpy()


def scorer(H: np.ndarray, **link: Any) -> Callable[[Any], float]:
    return lambda V: float(np.mean(dufp.robust_wsr(H, np.asarray(V, H.dtype), **link)))
