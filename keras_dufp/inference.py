"""Beamformers from a trained model, as a plain function."""

import functools
import itertools
import weakref
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.algebra import compiled
from keras_dufp.batching import Batched, Problem
from keras_dufp.downlink.parameters import CELL, LIMITS, full_shape, is_textbook, simplest
from keras_dufp.downlink.solver import Goal
from keras_dufp.layers.adaptive_update import AdaptiveUpdate, check_goal
from keras_dufp.layers.start import StartLayer
from keras_dufp.models import driver
from keras_dufp.models.adaptive import AdaptiveBeamformer
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.problems import check_keywords, check_problem, with_defaults

# One small layer is over so soon that the cost of a call counts. Two such chunks hold a carrier.
_FAST_STRETCH = 1.8

_solvers: weakref.WeakKeyDictionary[keras.Model, Batched] = weakref.WeakKeyDictionary()


@tf.autograph.experimental.do_not_convert
def beamform(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    *,
    error_covariance: Any = None,
    user_antennas: int | None = None,
    streams: int | None = None,
    antenna_power: Any = None,
    site_power: Any = None,
    serving: Any = None,
    objective: str | None = None,
    effort: str | None = None,
    gamma: float | None = None,
    model: keras.Model | None = None,
) -> Any:
    """Beamformers of high robust WSR, for any numbers of antennas L and users K.

    User k receives `H_k^H V x` plus noise. A weight of 0, an all-zero channel or no serving site
    switches a user off. All the keywords combine.

    Args:
        H: Channel estimates, complex `[..., L, K N]`: each user has N neighbouring columns.
        power: The total power limit; broadcasts to `[...]`. By default 10, or none if antennas or
            sites have limits.
        noise: Broadcasts to `[..., K]`; 1 by default.
        error_variance: Of each entry of a user's estimate; broadcasts to `[..., K]`; by default
            0.05.
        weights: Of the users' rates; broadcast to `[..., K]`; 1 by default.
        error_covariance: In place of `error_variance`: that of each of a user's columns, Hermitian
            and positive semidefinite; broadcasts to `[..., K, L, L]`.
        user_antennas: N; 1 by default.
        streams: At most this many for a user, whose other columns of V are 0; N by default.
        antenna_power: A limit for each antenna; broadcasts to `[..., L]`.
        site_power: A limit for each of S equal, neighbouring groups of antennas, `[..., S]`.
        serving: Whether a site may send to a user; boolean, and broadcasts to `[..., S, K]`.
        objective: `"sum"` by default, which may give a weak user nothing; `"proportional_fair"`,
            the weighted sum of the rates' logarithms; or `"max_min"`, the least `rate_k / w_k`.
        effort: `"fast"`, for a slot's deadline; `"default"`; or `"best"`, which takes about ten
            times as long to get out of local optima.
        gamma: The outage probability that the beamformers are for; 0.05 by default.
        model: In place of the pretrained model. For one of ours, the first four parameters hold,
            and not those that it was made with; of the others it keeps those that are left out.
            A stock Keras model gets the channels alone, so a parameter that differs from that of
            its start layer is refused. So are an `objective`, `effort` or `gamma` that the model
            was not made with.

    Returns:
        `V`, with the shape and the type of `H`.
    """
    keywords = {
        "power": power,
        "noise": noise,
        "error_variance": error_variance,
        "weights": weights,
    }
    keywords |= {"error_covariance": error_covariance, "user_antennas": user_antennas}
    keywords |= {"streams": streams, "antenna_power": antenna_power, "site_power": site_power}
    given = {name: x for name, x in (keywords | {"serving": serving}).items() if x is not None}
    goal = {"objective": objective, "effort": effort, "gamma": gamma}
    goal = {name: x for name, x in goal.items() if x is not None}
    if model is None:
        problem = simplest(check_problem(H, with_defaults({"noise": 1.0} | given)))
        aim = check_goal(**{"effort": "default"} | goal) if goal else Goal(effort="default")
        textbook = is_textbook(problem)
        stretch = _FAST_STRETCH if textbook and aim.effort == "fast" else 1
        return _pretrained(textbook, aim)(problem, stretch=stretch)
    _check_goal(model, goal)
    if isinstance(model, BeamformingModel):
        problem = check_problem(H, with_defaults({"noise": 1.0} | _kept(model, given) | given))
        if None not in problem["channel"].shape[-2:]:
            model.adapt_to_size(*problem["channel"].shape[-2:])
    else:
        problem = _stock_problem(model, H, given)
    if model not in _solvers:
        _solvers[model] = _solver(weakref.proxy(model), isinstance(model, BeamformingModel))
    return _solvers[model](problem)


def compile_ahead(
    antennas: int,
    users: int | Iterable[int],
    batch_sizes: int | Iterable[int] = 1,
    dtype: Any = "complex64",
    **keywords: Any,
) -> None:
    """Compile now what `beamform` will need, so that no later call waits for it.

    Args:
        antennas: L.
        users: K, or each K that may occur, such as `range(1, 17)`.
        batch_sizes: The number of channels in a call, or each that may occur.
        dtype: That of the channels.
        **keywords: Those that `beamform` will get. Other values of the same kind, such as another
            power or another noise for each user, need no other program.
    """

    def each(name: str, counts: Any) -> list[int]:
        listed = counts if np.iterable(counts) else [counts]
        return [checks.check_count(name, x) for x in listed]

    size = checks.check_count("user_antennas", keywords.get("user_antennas") or 1)
    antennas = checks.check_count("antennas", antennas)
    for K, count in itertools.product(each("users", users), each("batch_sizes", batch_sizes)):
        # Channels of zero are in range in any units.
        beamform(np.zeros((count, antennas, K * size), dtype), **keywords)


@functools.lru_cache(maxsize=32)
def _pretrained(textbook: bool, goal: Goal) -> Batched:
    @functools.cache
    def model() -> AdaptiveBeamformer:
        """A kept program needs none. A seed spares the numbers of Python's global generator."""
        with tf.init_scope():
            cell: dict[str, Any] = {} if textbook else {"serving": True}
            return AdaptiveBeamformer.pretrained(seed=0, trainable=False, **goal._asdict(), **cell)

    def constants() -> dict[str, Any]:
        with tf.init_scope():
            values = model().get_weights()
        return {"values": list(map(tf.constant, values))}

    kernel = compiled(lambda chunk, values: _solve(model(), True, chunk, values))
    # In real cells an idle user costs too much time.
    return Batched(kernel, constants, name=f"pretrained {textbook} {goal}", pads=textbook)


def _check_goal(model: keras.Model, goal: dict[str, Any]) -> None:
    layers = [x for x in driver.layers_in(model) if isinstance(x, AdaptiveUpdate)] if goal else []
    own = layers[-1].goal if layers else Goal()
    for name, value in goal.items():
        if value != (getattr(own, name) or "default"):
            raise ValueError(
                f"This model was not made with {name}={value!r}, so it cannot honour `{name}`."
            )


def _kept(model: BeamformingModel, given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of real cells that a model was made with, and that the call does not replace."""
    own = {name: x for name, x in model.start.link().items() if name in CELL}
    if "error_variance" in given:
        own.pop("error_covariance", None)
    if "power" in model.start.link() and own.keys() & set(LIMITS):
        own["power"] = model.start.link()["power"]
    return own


def _stock_problem(model: Any, H: Any, given: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(model, keras.Model):
        raise ValueError(f"`model` must be a Keras model. Received: {type(model).__name__}")
    starts = [x for x in driver.layers_in(model) if isinstance(x, StartLayer)]
    links = [{"user_antennas": 1} | start.link() for start in starts] or [{}]
    problem = check_problem(H, starts[0].link() if starts else {})
    for name, value in check_keywords(
        {"user_antennas": problem.get("user_antennas", 1)} | given
    ).items():
        own = [link.get(name) for link in links]
        if name in given and not all(_same(name, value, x, problem) for x in own):
            raise ValueError(
                f"A stock Keras model takes the channels alone, so it cannot honour `{name}`. "
                "Leave that out, or stack the layers in `Unfolded`."
            )
    if not model.built:
        with tf.init_scope():
            model(np.ones((1, *problem["channel"].shape[-2:]), "complex64"))
    return {"channel": problem["channel"]}


def _same(name: str, value: Any, own: Any, problem: dict[str, Any]) -> bool:
    if own is None or tf.is_symbolic_tensor(value):
        return False
    checks.check_broadcast(name, np.shape(value), full_shape(name, problem), "the model's")
    return np.allclose(value, own, rtol=1e-6, atol=0)


def _solve(model: Any, is_ours: bool, chunk: Problem, values: list[tf.Tensor]) -> tf.Tensor:
    problem = {name: x for name, x in chunk.items() if name != "index"}
    with keras.StatelessScope(list(zip(model.weights, values, strict=True))):
        if is_ours:
            return model.unfold(problem).link.beamformer([-1])
        return driver.beamformer_of(model(problem["channel"]), problem["channel"])


def _solver(model: Any, is_ours: bool) -> Batched:
    solve = functools.partial(_solve, model, is_ours)
    # XLA lacks some operations that a layer of the user's may have, so their word counts.
    only_ours = is_ours and all(map(driver.is_ours, getattr(model, "stack", [])))
    kernel = compiled(solve) if only_ours or model.jit_compile is True else solve
    return Batched(kernel, lambda: {"values": [tf.convert_to_tensor(x) for x in model.weights]})
