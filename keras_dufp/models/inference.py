"""Beamformers from a trained model, as a plain function."""

import functools
import itertools
import weakref
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix, compiled
from keras_dufp.arguments import checks
from keras_dufp.arguments.problems import check_keywords, check_problem, simplest, with_defaults
from keras_dufp.arguments.torch_bridge import bridged
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.batching import Batched, Problem
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.merit import estimated_shortfall
from keras_dufp.downlink.objectives import OF_RATES_ALONE
from keras_dufp.downlink.parameters import (
    AXES,
    CELL,
    KEYWORDS,
    LIMITS,
    beamformer_shape,
    full_shape,
    matrix_size,
    objective_of,
    rank_of,
)
from keras_dufp.downlink.structure import structure_of
from keras_dufp.export.c.native import Native
from keras_dufp.layers.adaptive_update import AdaptiveUpdate, effort_of_solver
from keras_dufp.layers.start import StartLayer
from keras_dufp.models import driver
from keras_dufp.models.adaptive import AdaptiveBeamformer
from keras_dufp.models.beamform_layer import Beamform
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.solvers.strategy import Effort

# One small layer is over so soon that the cost of a call counts.
_FAST_OVERHEAD = 0.2

_wants_native = ContextVar("wants_native", default=False)
_is_ahead = ContextVar("is_ahead", default=False)


class _Solver(NamedTuple):
    """One kernel under TensorFlow, and in C for the problems that `compile_ahead` was told of."""

    batched: Batched
    native: Native

    def __call__(self, problem: Problem) -> Any:
        if _wants_native.get():
            self.native.compile(problem)
        results = self.native(problem) or self.batched(problem)
        if "shortfall" in results and not _is_ahead.get():
            _warn_of_shortfall(checks.known_value(results["shortfall"]), rank_of(problem))
        return results["beamformer"]


def _warn_of_shortfall(shortfall: np.ndarray | None, rank: int) -> None:
    if shortfall is not None and shortfall.any():
        warn_caller(
            f"The floors are out of reach on {np.count_nonzero(shortfall)} of {shortfall.size} "
            f"{'carriers' if rank > 2 else 'channels'}. There V meets the greatest share of them "
            "that it can: see `assess(...).shortfall`."
        )


_solvers: weakref.WeakKeyDictionary[keras.Model, _Solver] = weakref.WeakKeyDictionary()


@bridged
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
    streams: int | Sequence[int] | None = None,
    antenna_power: Any = None,
    site_power: Any = None,
    serving: Any = None,
    bands_per_precoder: int | None = None,
    total_streams: int | None = None,
    max_rate: Any = None,
    objective: Any = None,
    circuit_power: Any = None,
    min_rate: Any = None,
    demand: Any = None,
    probes: Any = None,
    probe_floor: Any = None,
    probe_cap: Any = None,
    common_stream: bool | None = None,
    effort: str | None = None,
    gamma: float | None = None,
    model: keras.Model | None = None,
) -> Any:
    """Beamformers of high robust WSR, or for your own problem, for any L antennas and K users.

    User k receives `H_k^H V x` plus noise. A weight of 0, an all-zero channel or no serving site
    switches a user off. The `gamma` quantile of the objective is maximised. Limits and caps always
    hold. Where floors are out of reach, V meets the greatest share of all of them that it can, and
    a warning counts those channels; `assess` says which they are.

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
        streams: At most this many for a user, whose other columns of V are 0; one number, or one
            for each user. N by default.
        antenna_power: A limit for each antenna; broadcasts to `[..., L]`.
        site_power: A limit for each of S equal, neighbouring groups of antennas, `[..., S]`.
        serving: Whether a site may send to a user; boolean, and broadcasts to `[..., S, K]`.
        bands_per_precoder: Makes `H` a carrier, `[..., F, L, K N]`, on which each group of so many
            neighbouring bands shares one precoder; the last group may be shorter. The objective is
            taken of the users' mean rates over the bands. The other keywords' `...` ends in F.
        total_streams: At most this many columns of V are not 0 in any band.
        max_rate: The most that a stream earns on a band, in bit/s/Hz: 7.4 for 256-QAM. It
            broadcasts to `[..., K]`.
        objective: `"sum"` by default, which may give a weak user nothing; `"proportional_fair"`,
            the weighted sum of the rates' logarithms; `"max_min"`, the least `rate_k / w_k`;
            `"least_power"`; `"energy_efficiency"`, which is WSR / (power used + `circuit_power`);
            or a function in `keras.ops` from `x.rates` `[..., K]`, `x.power` `[...]` and
            `x.readings` `[..., P]` to `[...]`. For a function, weights only switch users off.
        circuit_power: For `"energy_efficiency"`; broadcasts to `[...]`.
        min_rate: A floor on each user's own `gamma` quantile, in bit/s/Hz; broadcasts to
            `[..., K]`. 0 is no floor.
        demand: A user's rate counts only up to this; broadcasts to `[..., K]`. `inf` is none.
        probes: Hermitian matrices Q, `[..., P, L, L]`, whose readings are `tr(V^H Q V)`.
        probe_floor, probe_cap: Bounds on the readings in each band; broadcast to `[..., P]`.
            0 is no floor, and `inf` no cap.
        common_stream: Whether V has one more column, the last, which all users decode first and
            take away. It is for one band and users of one antenna, without `serving` and
            `total_streams`.
        effort: `"fast"`, for a slot's deadline; `"default"`; or `"best"`, which takes about ten
            times as long to get out of local optima.
        gamma: The outage probability that the beamformers are for; 0.05 by default.
        model: In place of the pretrained model. For one of ours, the first four parameters hold,
            and not those that it was made with; of the others it keeps those that are left out.
            A stock Keras model gets the channels alone, so a parameter that differs from that of
            its start layer is refused. So are an `objective`, `effort` or `gamma` that the model
            was not made with.

    Returns:
        `V`, with the type of `H`, and its shape but for a common stream.
    """
    given = {name: x for name, x in locals().items() if name in KEYWORDS and x is not None}
    if model is None:
        problem = simplest(check_problem(H, with_defaults(given)))
        is_textbook = structure_of(problem).is_textbook
        pads = is_textbook and objective_of(problem) in OF_RATES_ALONE
        pads = pads and problem.keys().isdisjoint(("min_rate", "demand"))
        return _pretrained(is_textbook, pads, effort_of_solver(effort, gamma))(problem)
    _check_aim(model, objective=given.pop("objective", None), effort=effort, gamma=gamma)
    is_ours = isinstance(model, BeamformingModel) and not model.has_own_call
    if is_ours:
        problem = check_problem(H, with_defaults(_kept(model, given) | given))
        if None not in matrix_size(problem):
            model.adapt_to_size(*matrix_size(problem))
    else:
        problem = _stock_problem(model, H, given)
    if model not in _solvers:
        _solvers[model] = _solver(weakref.proxy(model), is_ours)
    return _solvers[model](problem)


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
    token, ahead = _wants_native.set(bool(native)), _is_ahead.set(True)
    try:
        for K, *batch in itertools.product(each("users", users), *axes):
            # Channels of zero are in range in any units.
            beamform(np.zeros((*batch, antennas, K * size), dtype), **keywords)
    finally:
        _wants_native.reset(token)
        _is_ahead.reset(ahead)


@functools.lru_cache(maxsize=32)
def _pretrained(textbook: bool, pads: bool, how: Effort) -> _Solver:
    @functools.cache
    def model() -> AdaptiveBeamformer:
        """A kept program needs none. A seed spares the numbers of Python's global generator."""
        with tf.init_scope():
            cell: dict[str, Any] = {} if textbook else {"serving": True}
            cell |= {"dtype": "float32", "effort": how.effort, "gamma": how.gamma}
            return AdaptiveBeamformer.pretrained(seed=0, trainable=False, **cell)

    def constants() -> dict[str, Any]:
        with tf.init_scope():
            values = model().get_weights()
        return {"values": list(map(tf.constant, values))}

    kernel = compiled(lambda chunk, values: _solve(model(), True, chunk, values))
    overhead = _FAST_OVERHEAD if pads and how.effort == "fast" else 0
    # In real cells an idle user costs too much time.
    options: dict[str, Any] = {"name": f"pretrained {textbook} {how}", "pads": pads}
    return _Solver(
        Batched(kernel, constants, overhead=overhead, **options),
        Native(kernel, constants, splits=True, **options),
    )


def _check_aim(model: keras.Model, **given: Any) -> None:
    own: dict[str, Any] = {"objective": "sum", "effort": "default", "gamma": Effort().gamma}
    for layer in driver.layers_in(model):
        if isinstance(layer, StartLayer):
            own["objective"] = objective_of(layer.link())
        if isinstance(layer, AdaptiveUpdate) and layer.objective != "sum":
            own["objective"] = layer.objective
        if isinstance(layer, AdaptiveUpdate | Beamform):
            own |= {"effort": layer.how.effort or "default", "gamma": layer.how.gamma}
    for name, value in given.items():
        if value is not None and value != own[name]:
            raise ValueError(
                f"This model was not made with {name}={value!r}, so it cannot honour `{name}`."
            )


def _gamma_of(model: keras.Model) -> float:
    solvers = [x for x in driver.layers_in(model) if isinstance(x, AdaptiveUpdate | Beamform)]
    return (solvers[-1].how if solvers else Effort()).gamma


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
    problem = check_problem(H, starts[0].link() if starts else {}, reads_structure=False)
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
            model(np.ones((1, *problem["channel"].shape[-rank_of(problem) :]), "complex64"))
    kept = ("channel", "bands_per_precoder", "common_stream")
    return {name: x for name, x in problem.items() if name in kept}


def _same(name: str, value: Any, own: Any, problem: dict[str, Any]) -> bool:
    if own is None or tf.is_symbolic_tensor(value):
        return False
    if name not in AXES:
        return value == own
    checks.check_broadcast(name, np.shape(value), full_shape(name, problem), "the model's")
    return np.allclose(value, own, rtol=1e-6, atol=0)


def _solve(model: Any, is_ours: bool, chunk: Problem, values: list[tf.Tensor]) -> dict[str, Any]:
    problem = {name: x for name, x in chunk.items() if name != "index"}
    with keras.StatelessScope(list(zip(model.weights, values, strict=True))):
        if is_ours:
            link, V, _ = model.unfold(problem)
            return _with_shortfall(link, V, _gamma_of(model))
        spec = tf.TensorSpec(beamformer_shape(problem))
        return {"beamformer": driver.beamformer_of(model(problem["channel"]), spec)}


def _with_shortfall(link: Link, V: Matrix, gamma: float) -> dict[str, tf.Tensor]:
    """With floors, one number for each channel or carrier says by how much V misses them."""
    beams = link.beamformer(V)
    if not link.has_floors:
        return {"beamformer": beams}
    missed = link.bands.spread(estimated_shortfall(link, V.stopped, gamma))
    each_band = link.bands.unpack(missed, link.batch_shape)
    first = each_band[(slice(None), *[0] * (beams.shape.rank - 1))]
    return {"beamformer": beams, "shortfall": tf.ensure_shape(first, beams.shape[:1])}


def _solver(model: Any, is_ours: bool) -> _Solver:
    solve = functools.partial(_solve, model, is_ours)
    # XLA lacks some operations that a layer of the user's may have, so their word counts.
    only_ours = is_ours and all(map(driver.is_ours, getattr(model, "stack", [])))
    kernel = compiled(solve) if only_ours or model.jit_compile is True else solve

    def weights() -> dict[str, Any]:
        return {"values": [tf.convert_to_tensor(x) for x in model.weights]}

    native = Native(solve, weights, splits=only_ours, layers=lambda: list(driver.layers_in(model)))
    return _Solver(Batched(kernel, weights), native)
