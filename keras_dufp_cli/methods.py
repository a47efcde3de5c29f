"""The methods that `solve` and `evaluate` offer."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import keras
import numpy as np

import keras_dufp as dufp
from keras_dufp import baselines
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import (
    CARRIER,
    CELL,
    ERRORS,
    GOAL,
    Keywords,
    beamformer_shape,
    matrix_size,
    objective_of,
    stream_count,
)
from keras_dufp.layers.start import link_in
from keras_dufp.models.driver import layers_in
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli import scoring
from keras_dufp_cli.arguments import DEFAULT_ITERATIONS
from keras_dufp_cli.console import progress_bar
from keras_dufp_cli.link import AIM, cell_of, errors_in_flags, goal_of, unit_of
from keras_dufp_cli.link_flags import flag

Solver = Callable[[Problem], np.ndarray]

# The objectives of greedy-scheduler, with its default first.
SCHEDULED = ("proportional_fair", "sum")
_ENTRIES_PER_UPDATE = 2**17
_LEAST_CHANNELS_PER_UPDATE = 64


class _Method(NamedTuple):
    """`cell` has the keywords beyond the paper's that it honours; `flags` are its own."""

    function: Callable[..., np.ndarray]
    cell: Collection[str] = ()
    flags: tuple[str, ...] = ()
    knows_errors: bool = False


def _on_served(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda H, power, noise, weights: function(H * (weights > 0), power)


_REAL = frozenset(CELL) - set(GOAL)
_ITERATIVE = ("iterations", "start")
_DEFAULTS = {"iterations": DEFAULT_ITERATIONS, "start": "matched-filter"}
_METHODS = {
    "adaptive": _Method(dufp.beamform, CELL, ("objective", "effort", "gamma"), True),
    "wmmse": _Method(baselines.wmmse, _REAL, _ITERATIVE),
    "error-aware-wmmse": _Method(baselines.wmmse, _REAL, _ITERATIVE, True),
    "fp": _Method(baselines.fp, (), _ITERATIVE),
    "rzf": _Method(baselines.rzf, _REAL),
    "error-aware-rzf": _Method(baselines.rzf, _REAL, (), True),
    "zf": _Method(_on_served(baselines.zf)),
    "matched-filter": _Method(_on_served(baselines.matched_filter)),
    "best-known": _Method(baselines.best_known, (), ("gamma", "seed"), True),
    "extrapolated-wmmse": _Method(baselines.extrapolated_wmmse, _REAL, ("iterations",), True),
    "greedy-wmmse": _Method(baselines.greedy_wmmse, (), ("iterations",), True),
    "block-diagonalisation": _Method(
        baselines.block_diagonalisation, _REAL - {"serving", *CARRIER}
    ),
    "least-leakage": _Method(baselines.least_leakage, _REAL, (), True),
    "greedy-scheduler": _Method(baselines.greedy_scheduler, _REAL, ("objective",), True),
}


def obstacle(method: str, problem: Problem) -> str | None:
    """Why a method cannot solve this problem, if it cannot."""
    chosen = _METHODS[method]
    for name in cell_of(problem):
        if name not in chosen.cell and (chosen.knows_errors or name not in ERRORS):
            by_site = name in ERRORS and "error_profile" in problem
            return f"cannot honour {'an NMSE for each site' if by_site else flag(name)}"
    antennas, streams = matrix_size(problem)[0], stream_count(problem)
    if method == "block-diagonalisation" and streams > antennas:
        return f"needs an antenna for each of the {streams} streams; lower --streams"
    return None


def named_solver(method: str, args: Namespace, problem: Problem, **changes: Any) -> Solver:
    if reason := obstacle(method, problem):
        raise ValueError(f"--method {method} {reason}")
    chosen = _METHODS[method]
    options: dict[str, Any] = {name: x for name, x in _DEFAULTS.items() if name in chosen.flags}
    options |= {name: x for name in chosen.flags if (x := getattr(args, name)) is not None}
    if method == "adaptive":
        # It may be that of a model in the same table.
        options["objective"] = objective_of(problem)
    options |= changes
    if method == "greedy-scheduler" and options.get("objective") not in (None, *SCHEDULED):
        raise ValueError(f"--method {method} cannot honour --objective {options['objective']}")
    if "start" in options:
        options["start"] = options["start"].replace("-", "_")

    def solve(block: Problem) -> np.ndarray:
        link = _link_for(options.get("objective"), block)
        link = {k: x for k, x in link.items() if chosen.knows_errors or k not in ERRORS}
        return chosen.function(block["channel"], **link, **options)

    return solve


def _link_for(objective: str | None, block: Problem) -> dict[str, Any]:
    """The link without its objective, for a solver that has this one."""
    dropped = ("objective",) if objective == objective_of(block) else AIM
    return {name: x for name, x in block.link.items() if name not in dropped}


def refuse_goal(args: Namespace, chosen: Collection[str]) -> None:
    """Refuses an objective or an effort that none of these methods takes."""
    for name in ("objective", "effort"):
        is_usual = (value := getattr(args, name)) in (None, "sum", "default")
        if not is_usual and not set(takers := _takers(name)) & set(chosen):
            raise ValueError(f"only --method {' or '.join(takers)} can honour {flag(name)} {value}")


def warn_of_unused(args: Namespace, chosen: Collection[str]) -> None:
    for name in _ITERATIVE:
        if getattr(args, name) and not set(takers := _takers(name)) & set(chosen):
            message = f"{flag(name)} has no effect here; it is for --method {', '.join(takers)}"
            warnings.warn(message, stacklevel=1)


def _takers(name: str) -> list[str]:
    return [method for method, row in _METHODS.items() if name in row.flags]


def model_solver(model: keras.Model, problem: Problem, given: Keywords, **goal: str) -> Solver:
    own = link_in(layers_in(model))
    if own.get("common_stream") and "common_stream" not in goal_of(problem):
        raise ValueError("a model has a common stream, so all need one: give --common-stream")

    def solve(block: Problem) -> np.ndarray:
        link = _link_for(objective_of(own), block)
        if not isinstance(model, BeamformingModel):
            # It takes the channels alone, so only what flags ask of it is refused.
            link = {name: link.get(name, given[name]) for name in given if name not in AIM}
        with errors_in_flags():
            return dufp.beamform(block["channel"], **link, **goal, model=model)

    return solve


def solve_with_progress(solver: Solver, problem: Problem, label: str) -> np.ndarray:
    channels = (
        0 if label == "best-known" else _ENTRIES_PER_UPDATE // math.prod(matrix_size(problem))
    )
    size = math.ceil(max(channels, _LEAST_CHANNELS_PER_UPDATE) / math.prod(problem.bands))
    shape = (problem.count, *problem.bands, *beamformer_shape(problem)[-2:])
    beamformers = np.empty(shape, problem["channel"].dtype)
    with progress_bar(problem.count, label, unit_of(problem)) as bar, warnings.catch_warnings():
        # `beamform` would count the channels of one block. The commands count them all.
        warnings.filterwarnings("ignore", "The floors are out of reach")
        for rows, block in scoring.blocks(problem, size):
            beamformers[rows] = solver(block)
            bar.update(block.count)
    return beamformers
