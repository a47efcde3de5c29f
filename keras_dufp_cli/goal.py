"""Measures of how far beamformers reach the user's own goal."""

from argparse import Namespace

import numpy as np

import keras_dufp as dufp
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.merit import TOLERANCE
from keras_dufp.downlink.parameters import has_floors
from keras_dufp.scores.assessment import Assessment
from keras_dufp_cli import scoring
from keras_dufp_cli.link import goal_of, unit_of

TITLES = {
    "objective": "Objective",
    "power": "Power used",
    "floors_met": "Share of floors met",
    "shortfall": "Mean shortfall",
}


def measure_names(problem: Problem) -> list[str]:
    """There are none for the plain sum rate."""
    if has_floors(problem):
        return list(TITLES)
    return ["objective", "power"] if goal_of(problem) else []


def assessed(problem: Problem, beamformers: np.ndarray, args: Namespace) -> Assessment | None:
    return scoring.on_draws(dufp.assess, problem, beamformers, args) if goal_of(problem) else None


def measures(problem: Problem, found: Assessment | None) -> dict[str, float]:
    """Means over the channels."""
    if found is None:
        return {}
    values = found._asdict() | {"floors_met": _floors_met(problem, found)}
    return {name: float(values[name].mean()) for name in measure_names(problem)}


def count_short(problem: Problem, found: Assessment | None) -> str | None:
    """In words, how many channels fall short of their floors, if any does."""
    if found is None or not found.shortfall.any():
        return None
    return f"{np.count_nonzero(found.shortfall)} of {problem.count} {unit_of(problem)}s"


def _floors_met(problem: Problem, found: Assessment) -> np.ndarray:
    """The share of each channel's floors."""
    count, missed = 0, np.zeros(problem.count)
    for name, reached in (("min_rate", found.rates), ("probe_floor", found.readings)):
        floor = np.broadcast_to(problem.get(name, 0), reached.shape[1:])
        count += int(np.count_nonzero(floor))
        missed += ((floor > 0) & (reached < floor * (1 - TOLERANCE))).sum(-1)
    # Whether any is missed is for the shortfall to say, which allows for the noise of the draws.
    return 1 - np.where(found.shortfall > 0, np.maximum(missed, 1), 0) / max(count, 1)
