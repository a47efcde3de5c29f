"""Runs a stack of layers, and is what makes it fast.

Our layers that follow each other share one `Link`, so nothing is repacked between them. From the
start they work in the span of the channels, and equal rounds of them share one loop body. Only
a layer of the user's needs the state as a dict.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix, Span
from keras_dufp.algebra.batches import for_many_products, spanned
from keras_dufp.algebra.loops import trajectory
from keras_dufp.arguments import checks, goals, link_keywords, problems
from keras_dufp.arguments.keywords import check_keywords, merged
from keras_dufp.downlink.limits import project
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords, beamformer_shape
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.downlink.statistical import at_outage
from keras_dufp.layers.adaptive_update import AdaptiveUpdate, effort_in
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.start import RZFStart, StartLayer
from keras_dufp.layers.state import StateLayer, require, state_of, written
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.solvers.first_order import Stage

Layers = Sequence[keras.layers.Layer]

_OUR_CALLS = (StateLayer.call, StartLayer.call, UncertaintyInjection.call)


class Unfolding(NamedTuple):
    """The problem that is scored, the result, and the iterates at each injection."""

    link: Link
    V: Matrix
    scored: list[tuple[UncertaintyInjection, Matrix]]


def unfold(
    stack: Layers, start: StartLayer, problem: Keywords, score_on: str = "input"
) -> Unfolding:
    first = list(stack).index(start)
    state: Any = _reaching_start(stack[:first], problem)
    if score_on == "start":
        problem = {**problem, "channel": state["channel"]}
    problem, state = (
        (_completed(x) for x in (problem, state)) if first else [_completed(problem)] * 2
    )
    given = link_of(problem, start.real_dtype)
    scored: list[tuple[UncertaintyInjection, Matrix]] = []
    groups = [(ours, list(run)) for ours, run in itertools.groupby(stack[first:], is_ours)]
    for position, (ours, run) in enumerate(groups):
        is_last = position == len(groups) - 1
        if not ours:
            state = _through(run, state)
            continue
        if run[0] is start:
            entry, at = link_of(state, start.real_dtype) if first else given, None
        else:
            entry, at = _reader(run).read(state)
        link, at, taps = _run(run, entry, at, keeps_auxiliaries=not is_last)
        # What a layer of the user's did to the channel or the units has no say in the score.
        moved = {
            V: V if entry is given else given.rescaled(entry.beamformer(V))
            for V in [V for _, V in taps] + [at.V] * is_last
        }
        scored += [(injection, moved[V]) for injection, V in taps]
        if is_last:
            return Unfolding(given, moved[at.V], scored)
        state = state_of(state, entry) if run[0] is start else state
        state = written(state, link, at, {name for layer in run for name in layer.writes})
    beamformer = beamformer_of(state, tf.TensorSpec(beamformer_shape(problem)))
    return Unfolding(given, given.rescaled(beamformer), scored)


def _completed(problem: Keywords) -> Keywords:
    goals.check_complete(problem)
    return problems.with_program(problem)


def _reaching_start(front: Layers, problem: Keywords) -> dict[str, Any]:
    """The problem, with the channel and the link parameters that the layers before it give."""
    if not front:
        return dict(problem)
    given = link_keywords.as_dict(_through(front, problem["channel"]))
    channel = checks.check_matrices(f"{front[-1].name}(H)", given.pop("channel"))
    told = merged(problem, check_keywords(given), {"channel": channel})
    problems.check_shapes(told)
    return told


def _through(layers: Layers, x: Any) -> Any:
    for layer in layers:
        x = layer(x)
    return x


def beamformer_of(result: Any, channel: Any) -> tf.Tensor:
    """What a model or a last layer of the user's gave, which may be a state."""
    V: Any = result.get("beamformer") if isinstance(result, Mapping) else result
    if not (tf.is_tensor(V) and V.dtype.is_complex and V.shape.is_compatible_with(channel.shape)):
        found = f"{V.dtype.name} of shape {V.shape}" if tf.is_tensor(V) else type(result).__name__
        raise ValueError(
            f"The model must give complex beamformers of the channels' shape, {channel.shape}. "
            f"Received: {found}"
        )
    return V


def layers_in(model: keras.layers.Layer) -> list[keras.layers.Layer]:
    """The layers of a model, and of the models among them."""
    return [x for layer in getattr(model, "layers", []) for x in (layer, *layers_in(layer))]


def is_ours(layer: keras.layers.Layer) -> bool:
    return type(layer).call in _OUR_CALLS


def _reader(run: Layers) -> StateLayer:
    """A layer that reads the state in a form that suits the whole run."""
    return next((x for x in run if not x.is_first_order), run[0])


def _run(
    run: Layers, entry: Link, at: Stage | None, keeps_auxiliaries: bool
) -> tuple[Link, Stage, list[tuple[Any, Matrix]]]:
    """The link and the iterate after layers of ours, and V at each injection."""
    link, at = _fastest_form(at_outage(entry, effort_in(run).gamma), at, run)
    taps, feasible = [], at is None
    if at is None and list(map(type, run[:2])) == [RZFStart, AdaptiveUpdate]:
        weights = (tf.cast(x, link.H.dtype) for x in run[1].values())
        at, run = Stage(run[1].solve(link, None, *weights)), run[2:]
    elif at is None:
        at, run = Stage(run[0].begin(link)), run[1:]

    def result(V: Any) -> Matrix:
        if not isinstance(V, Span):
            return V.like(entry.H)
        # A power that comes through the Gram matrix is less exact, so it is limited once more.
        return project(entry, V.dense) if feasible else V.dense

    V: Any = None
    for rounds in _equal_rounds(run, keeps_auxiliaries):
        steps = [[x for x in each if not isinstance(x, UncertaintyInjection)] for each in rounds]
        at, path = _apply(steps, link, at)
        moves = [x for x in steps[0] if "beamformer" in x.writes]
        feasible = moves[-1].is_feasible if moves else feasible
        for each, iterate in zip(rounds, path, strict=True):
            injections = each[len(steps[0]) :]
            V = result(iterate) if injections else None
            taps += [(injection, V) for injection in injections]
    return link, at._replace(V=V or result(at.V)), taps


def _fastest_form(link: Link, at: Stage | None, run: Layers) -> tuple[Link, Stage | None]:
    steps = [x for x in run if not isinstance(x, UncertaintyInjection)]
    is_plain = link.structure.is_textbook and not link.has_goal
    if len(steps) < 2 or not is_plain or not all(x.is_first_order for x in steps):
        return link, at
    # With K > L, the coefficients would be larger than V, and not unique.
    if at is not None or link.H.columns > link.H.rows:
        return for_many_products((link, at), link.H)
    return spanned(link), None


def _equal_rounds(run: Layers, keeps_auxiliaries: bool) -> list[list[Layers]]:
    """Cut before each `FPAuxUpdate` and after injections, and group the equal neighbours."""
    rounds: list[list] = [[layer] for layer in run[:1]]
    for before, layer in itertools.pairwise(run):
        was_scored, is_scored = (isinstance(x, UncertaintyInjection) for x in (before, layer))
        if isinstance(layer, FPAuxUpdate) or (was_scored and not is_scored):
            rounds.append([])
        rounds[-1].append(layer)

    def kind(index: int) -> Any:
        # A loop carries neither, so a round whose g and u are read later stays out of it.
        following = rounds[index + 1][0] if index + 1 < len(rounds) else None
        is_read = keeps_auxiliaries if following is None else not isinstance(following, FPAuxUpdate)
        if is_read or not isinstance(rounds[index][0], FPAuxUpdate):
            return index
        return [_kind(x) for x in rounds[index] if not isinstance(x, UncertaintyInjection)]

    return [[rounds[i] for i in group] for _, group in itertools.groupby(range(len(rounds)), kind)]


def _kind(layer: keras.layers.Layer) -> tuple:
    """What a layer does, whatever its name and the values of its weights."""
    skipped = ("name", "trainable", "initial_step_size")
    settings = {key: x for key, x in layer.get_config().items() if key not in skipped}
    return type(layer), len(layer.weights), settings


def _apply(rounds: Sequence[Layers], link: Link, first: Stage) -> tuple[Stage, list]:
    """The iterate after equal rounds, and V after each."""

    def one_round(at: Stage, weights: Sequence[Sequence[tf.Tensor]]) -> Stage:
        for layer, values in zip(rounds[0], weights, strict=True):
            if "u" in layer.reads and at.auxiliaries is None:
                require({"beamformer": None}, layer.reads, layer)
            at = layer.update(link, at, *(tf.cast(x, link.H.dtype) for x in values))
        return at

    values = [[layer.values() for layer in each] for each in rounds]
    if len(rounds) == 1:
        at = one_round(first, values[0])
        return at, [at.V]
    table = tf.stack([tf.nest.flatten(each) for each in values])

    def carried(at: Stage) -> Stage:
        """Only V and what preconditioned layers remember pass from one round to the next."""
        return Stage(at.V, None, rounds[0][0].lasting(link, at))

    def body(index: tf.Tensor, at: Stage) -> Stage:
        weights = tf.nest.pack_sequence_as(values[0], tf.unstack(tf.gather(table, index)))
        return carried(one_round(at, weights))

    path = trajectory(len(rounds), body, carried(first))
    return path[-1], [at.V for at in path]
