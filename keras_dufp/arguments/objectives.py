"""Checks a user's objective, turns it into a program, and stores it in a config."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra.replay import Program, Unreplayable, program_of
from keras_dufp.arguments import checks
from keras_dufp.downlink.objectives import OBJECTIVES, registered
from keras_dufp.downlink.parameters import NAMED_OBJECTIVES, Keywords, trailing_shape

# In bit/s/Hz.
_TRIAL_RATES = np.array([0.01, 1.0, 6.0])


class Outcome(NamedTuple):
    """What an own objective is a function of, in the caller's units."""

    rates: Any  # [..., K]
    power: Any  # [...]
    readings: Any  # [..., P]


def check_objective(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        value = keras.saving.deserialize_keras_object(value)
    if callable(value) or (isinstance(value, str) and value in OBJECTIVES):
        return value
    raise ValueError(
        f"`{name}` must be a function, or one of {NAMED_OBJECTIVES}. Received: {name}={value!r:.80}"
    )


def config(objective: Any) -> Any:
    if not callable(objective):
        return objective
    kind = objective if hasattr(objective, "__code__") else type(objective)
    is_known = keras.saving.get_registered_object(keras.saving.get_registered_name(kind)) is kind
    if not is_known or not (kind is objective or hasattr(objective, "get_config")):
        raise ValueError(
            "This `objective` cannot be stored. Decorate a function, or a class with `get_config`, "
            f"with `keras.saving.register_keras_serializable`. Received: {objective!r:.80}"
        )
    return keras.saving.serialize_keras_object(objective)


def with_program(problem: Keywords, power: float = 1.0) -> dict[str, Any]:
    """With a function's name and numbers in its place. It is tried at about that `power`.

    It is traced each time, because what it reads from outside may have changed.
    """
    function = problem.get("objective")
    if not callable(function) or (users := trailing_shape("weights", problem)[0]) is None:
        return dict(problem)
    probes = trailing_shape("probes", problem)[0] if "probes" in problem else 0
    readings = _even_readings(problem, power) if probes else None
    name, values = program(function, users, probes, power, readings)
    return dict(problem) | {"objective": name, "objective_values": values}


def program(
    function: Callable, users: int, probes: int, power: float = 1.0, read: np.ndarray | None = None
) -> tuple[str, Any]:
    """Its name among the objectives, and its numbers. With probes it is tried only at `read`."""
    try:
        steps, numbers = program_of(_traced(function, users, probes))
    except Unreplayable as error:
        raise ValueError(
            f"`objective` must be a plain formula, with no loop, branch or state. It has {error}."
        ) from None
    values: Any
    if any(map(tf.is_tensor, numbers)):
        values = tf.concat([tf.reshape(tf.cast(x, tf.float64), [-1]) for x in (*numbers, 0.0)], 0)
    else:
        values = np.concatenate([np.ravel(x) for x in (*numbers, 0.0)], dtype=float)
    if (read is not None or not probes) and not tf.is_symbolic_tensor(values):
        _try(steps, np.asarray(values), users, power, np.zeros(0) if read is None else read)
    return registered(steps), values


def _traced(function: Callable, users: int, probes: int) -> Any:
    def run(*inputs: tf.Tensor) -> tf.Tensor:
        value = function(Outcome(*inputs))
        if not tf.is_tensor(value) or value.shape.rank != 1 or not value.dtype.is_floating:
            found = (
                f"{value.dtype.name} of shape {value.shape}" if tf.is_tensor(value) else repr(value)
            )
            raise _BadResult(found)
        return tf.cast(value, inputs[0].dtype)

    errors = []
    for dtype in (tf.float32, tf.float64):
        specs = (tf.TensorSpec(x, dtype) for x in ([None, users], [None], [None, probes]))
        try:
            return tf.function(run, autograph=False).get_concrete_function(*specs)
        except _BadResult as found:
            raise _wrong_shape(f"{found!s:.80}") from None
        except Exception as error:
            errors.append(error)
    raise ValueError(
        "`objective` must be written with `keras.ops`, and not with NumPy or Python's `if`. For "
        f"x.rates [..., {users}], x.power [...] and x.readings [..., {probes}] it raised "
        f"{type(errors[0]).__name__}: {errors[0]!s:.300}"
    ) from errors[0]


class _BadResult(Exception):
    pass


def _wrong_shape(found: str) -> ValueError:
    return ValueError(
        "`objective` must give a real tensor of shape [...], one value for each row of x.rates. "
        f"Reduce over axis=-1. Received: {found}"
    )


def _even_readings(problem: Keywords, power: float) -> np.ndarray | None:
    """Those of the first probes, for a power that goes evenly in all directions."""
    if (probes := checks.known_value(problem["probes"])) is None:
        return None
    traces = np.einsum("...ll", probes).real * (power / probes.shape[-1])
    return traces.reshape(-1, trailing_shape("probes", problem)[0])[0]


@functools.lru_cache(64)
def _with_gradient(program: Program) -> Callable:
    @tf.function(autograph=False)
    def run(inputs: list[tf.Tensor], values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        slopes = tf.gradients(
            value := program(inputs, values), inputs, unconnected_gradients="zero"
        )
        return value, tf.concat([tf.reshape(x, [-1]) for x in slopes], 0)

    return run


def _try(program: Program, values: np.ndarray, users: int, power: float, read: np.ndarray) -> None:
    rates, ones = np.outer(_TRIAL_RATES, np.linspace(1, 1.2, users)), np.ones(len(_TRIAL_RATES))
    try:
        with tf.init_scope():
            inputs = list(map(tf.constant, (rates, power * ones, np.outer(ones, read))))
            value, flat = (x.numpy() for x in _with_gradient(program)(inputs, tf.constant(values)))
    except (tf.errors.OpError, ValueError) as error:
        raise ValueError(f"`objective` fails on a batch of outcomes: {error!s:.300}") from None
    except LookupError as error:
        raise ValueError(f"`objective` has no gradient: {error!s:.200}") from None
    if value.shape != ones.shape:
        raise _wrong_shape(f"shape {value.shape} for {len(ones)} rows")
    if not (np.isfinite(value).all() and np.isfinite(flat).all()):
        raise ValueError(
            "`objective` and its gradient must be finite for all positive rates. Received: NaN or "
            f"infinity for rates near {_TRIAL_RATES.tolist()}, where it gives {value}"
        )
    if not flat.any():
        raise ValueError("`objective` has no gradient in x.rates, x.power or x.readings.")
