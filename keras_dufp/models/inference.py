"""The solver as a plain function."""

import itertools
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks
from keras_dufp.arguments.keywords import check_keywords, check_names, merged
from keras_dufp.arguments.link_keywords import spelled_out
from keras_dufp.arguments.problems import Problem
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.downlink.parameters import (
    AXES,
    Keywords,
    full_shape,
    matrix_size,
    objective_of,
    rank_of,
)
from keras_dufp.layers.adaptive_update import AdaptiveUpdate, effort_in, effort_of_solver
from keras_dufp.layers.start import StartLayer, link_in
from keras_dufp.models.driver import layers_in
from keras_dufp.models.solving import compile_native, solve
from keras_dufp.models.training.base import is_unfolded
from keras_dufp.solvers.strategy import Effort

_SAID_BY_ABSENCE = {"user_antennas": 1, "common_stream": False}


@spelled_out
@bridged
@tf.autograph.experimental.do_not_convert
def beamform(
    H: Any,
    power: Any = None,
    noise: Any = None,
    error_variance: Any = None,
    weights: Any = None,
    *,
    effort: str | None = None,
    gamma: float | None = None,
    model: keras.Model | None = None,
    **link: Any,
) -> Any:
    """Beamformers of high robust WSR, or for your own problem, for any L antennas and K users.

    User k receives `H_k^H V x` plus noise. A weight of 0, no serving site, or an all-zero channel
    without a covariance switches a user off. The `gamma` quantile of the objective is maximised.
    Limits and caps always hold. Where floors are out of reach, V meets the greatest share of all of
    them that it can, and a warning counts those channels; `assess` says which they are.

    The `objective` may also be a function in `keras.ops`, from `x.rates` `[..., K]`, `x.power`
    `[...]` and `x.readings` `[..., P]` to `[...]`. Weights then only switch users off.

    Args:
        H: Channel estimates, complex `[..., L, K N]`: each user has N neighbouring columns.
        {link}
        effort: `"fast"`, for a slot's deadline; `"default"`; or `"best"`, which takes about ten
            times as long to get out of local optima.
        gamma: The outage probability that the beamformers are for; 0.05 by default.
        model: In place of the pretrained model. Link keywords that are left out are those that it
            was made with. A stock Keras model gets the channels alone, so a keyword that differs
            from that of its start layer is refused. So are an `objective`, `effort` or `gamma` that
            the model was not made with.

    Returns:
        `V`, with the type of `H`, and its shape but for a common stream.
    """
    link |= {"power": power, "noise": noise, "error_variance": error_variance, "weights": weights}
    problem, method = _posed(H, None, effort, gamma, model, **link)
    V, shortfall = solve(problem, method)
    if shortfall is not None and (missed := checks.known_value(shortfall)) is not None:
        _warn_of_shortfall(missed, "carriers" if problem.bands else "channels")
    return V


def compile_ahead(
    antennas: int,
    users: int | Iterable[int],
    batch_sizes: int | Iterable[int] = 1,
    dtype: Any = "complex64",
    *,
    bands: int | Iterable[int] | None = None,
    native: bool = False,
    **keywords: Any,
) -> None:
    """Compile now what `beamform` will need, so that no later call waits for it.

    Args:
        antennas: L.
        users: K, or each K that may occur, such as `range(1, 17)`.
        batch_sizes: The number of channels in a call, or each that may occur.
        dtype: That of the channels.
        bands: With `bands_per_precoder`, a carrier's F, or each that may occur.
        native: Whether to compile C for this processor in place of XLA's programs. `beamform` then
            runs it on NumPy input of any batch size, on all cores.
        **keywords: Those that `beamform` will get. Other values of the same kind, such as another
            power or another noise for each user, need no other program.

    Raises:
        RuntimeError: If `native` is set, and no C compiler works or its result cannot be loaded.
        ValueError: If `beamform` refuses the keywords; or if `native` is set, and C cannot carry a
            layer or an operation of the `objective`, or the code differs from Keras.
    """

    def each(name: str, counts: Any) -> list[int]:
        listed = counts if np.iterable(counts) else [counts]
        return [checks.check_count(name, x) for x in listed]

    size = checks.check_count("user_antennas", keywords.get("user_antennas") or 1)
    antennas = checks.check_count("antennas", antennas)
    group = keywords.get("bands_per_precoder")
    if (bands is None) != (group is None):
        raise ValueError("Give `bands` and `bands_per_precoder` together, or neither.")
    axes = [each("batch_sizes", batch_sizes), *([] if bands is None else [each("bands", bands)])]
    for K, *batch in itertools.product(each("users", users), *axes):
        # Channels of zero are in range in any units.
        problem, method = _posed(np.zeros((*batch, antennas, K * size), dtype), True, **keywords)
        if native:
            compile_native(problem, method)
        solve(problem, method)


def _posed(
    H: Any,
    has_means: bool | None,
    /,
    effort: Any = None,
    gamma: Any = None,
    model: Any = None,
    **link: Any,
) -> tuple[Problem, Effort | keras.Model]:
    """The problem and the method that the arguments of `beamform` describe."""
    check_names(link)
    if model is None:
        return Problem.of(H, link).simplest(has_means), effort_of_solver(effort, gamma)
    if not isinstance(model, keras.Model):
        raise ValueError(f"`model` must be a Keras model. Received: {type(model).__name__}")
    _check_aim(model, objective=link.pop("objective", None), effort=effort, gamma=gamma)
    if not is_unfolded(model):
        return _for_stock_model(model, H, merged(link)), model
    problem = model.start.problem({"channel": H}, reads_structure=True, **link)
    if None not in matrix_size(problem):
        model.adapt_to_size(*matrix_size(problem))
    return problem, model


def _warn_of_shortfall(shortfall: np.ndarray, unit: str) -> None:
    if count := np.count_nonzero(shortfall):
        warn_caller(
            f"The floors are out of reach on {count} of {shortfall.size} {unit}. There V meets the "
            "greatest share of them that it can: see `assess(...).shortfall`."
        )


def _check_aim(model: keras.Model, **given: Any) -> None:
    layers = layers_in(model)
    named = (x.objective for x in layers if isinstance(x, AdaptiveUpdate) and x.objective != "sum")
    how = effort_in(layers)
    own = {"effort": how.effort or "default", "gamma": how.gamma}
    own["objective"] = next(named, objective_of(link_in(layers)))
    for name, value in given.items():
        if value is not None and value != own[name]:
            raise ValueError(
                f"This model was not made with {name}={value!r}, so it cannot honour `{name}`."
            )


def _for_stock_model(model: keras.Model, H: Any, given: Keywords) -> Problem:
    """It has only what says the shapes, since the model gets the channels alone."""
    starts = [x for x in layers_in(model) if isinstance(x, StartLayer)]
    problem = starts[0].problem({"channel": H}) if starts else Problem.of(H, defaults={})
    links = [_SAID_BY_ABSENCE | start.link() for start in starts] or [_SAID_BY_ABSENCE]
    size = {"user_antennas": links[0]["user_antennas"]}
    for name, value in check_keywords(size | dict(given)).items():
        if name in given and not all(_same(name, value, x.get(name), problem) for x in links):
            raise ValueError(
                f"A stock Keras model takes the channels alone, so it cannot honour `{name}`. "
                "Leave that out, or stack the layers in `Unfolded`."
            )
    if not model.built:
        with tf.init_scope():
            model(np.ones((1, *problem["channel"].shape[-rank_of(problem) :]), "complex64"))
    kept = ("channel", "bands_per_precoder", "common_stream")
    return Problem({name: x for name, x in problem.items() if name in kept})


def _same(name: str, value: Any, own: Any, problem: Problem) -> bool:
    if own is None or tf.is_symbolic_tensor(value):
        return False
    if name not in AXES:
        return value == own
    checks.check_broadcast(name, np.shape(value), full_shape(name, problem), "the model's")
    return np.allclose(value, own, rtol=1e-6, atol=0)
