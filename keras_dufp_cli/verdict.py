"""Says what training achieved, and what to try if that is little."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

import keras_dufp as dufp
from keras_dufp.downlink.parameters import PARAMETERS
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli import fairness, methods, trainee
from keras_dufp_cli.console import say
from keras_dufp_cli.link import ERRORS
from keras_dufp_cli.problem import Problem

_ADVICE = {
    "adaptive": "a lower --learning-rate, or the pretrained model as it is",
    "uidufp": "more --layers, --pgd-steps or --batches, or --method adaptive",
    "paper-steps": "the preconditioned steps of --method uidufp, without --paper-steps",
    "dlui": "more channels and --batches, or --method uidufp",
}
_TITLES = {"max_min": "Least weighted rate", "proportional_fair": "Geometric mean rate"}
_MEASURES = {"max_min": fairness.least_rate, "proportional_fair": fairness.geometric_mean}


class Score(NamedTuple):
    """Means over the channels, in bit/s/Hz. `goal` is the measure of the objective."""

    robust_wsr: float
    goal: float


def score_model(model: BeamformingModel, problem: Problem, args: Namespace) -> Score:
    def solve(block: Problem) -> np.ndarray:
        # The model holds the rest, and the paper's steps have a way of their own with limits.
        names = {*PARAMETERS, *ERRORS, "serving"}
        link = {name: x for name, x in block.link.items() if name in names}
        return dufp.beamform(block.channel, **link, model=model)

    return _score(solve, problem, args)


def report(
    model: BeamformingModel, before: Score, problem: Problem, kind: str, args: Namespace
) -> None:
    after = score_model(model, problem, args)
    rzf = _score(methods.named_solver("error-aware-rzf", args, problem), problem, args)
    for title, scores in zip(
        ("Robust WSR", _TITLES.get(args.objective)),
        zip(before, after, rzf, strict=True),
        strict=True,
    ):
        if title:
            figures = "{:.4f} before, {:.4f} after; error-aware RZF has {:.4f}".format(*scores)
            print(f"{title} on {len(problem)} {kind} {problem.unit}s: {figures}")
    if after.goal < before.goal:
        say("warning: training lowered the score; try more channels or a lower --learning-rate")
    if round(after.goal, 4) < round(rzf.goal, 4):
        say(
            f"warning: the trained model is below error-aware RZF ({after.goal:.4f} against "
            f"{rzf.goal:.4f}); try {_ADVICE[trainee.kind_of(model)]}"
        )


def _score(solver: methods.Solver, problem: Problem, args: Namespace) -> Score:
    beamformers = methods.solve_with_progress(solver, problem, "score")
    robust = float(problem.robust_wsr(beamformers, args).mean())
    if args.objective not in _MEASURES:
        return Score(robust, robust)
    rates = problem.outage_rates(beamformers, args)
    goal = _MEASURES[args.objective](rates, problem.counted_weights())
    return Score(robust, robust if goal is None else goal)
