"""Says what training achieved, and what to try if that is little."""

from argparse import Namespace

import numpy as np

import keras_dufp as dufp
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import AXES, objective_of
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli import fairness, goal, methods, scoring, trainee
from keras_dufp_cli.console import say
from keras_dufp_cli.link import goal_of, unit_of

_ADVICE = {
    "adaptive": "a lower --learning-rate, or the pretrained model as it is",
    "uidufp": "more --layers, --pgd-steps or --batches, or --method adaptive",
    "paper-steps": "the preconditioned steps of --method uidufp, without --paper-steps",
    "dlui": "more channels and --batches, or --method uidufp",
}
_TITLES = {"max_min": "Least weighted rate", "proportional_fair": "Geometric mean rate"}
_MEASURES = {"max_min": fairness.least_rate, "proportional_fair": fairness.geometric_mean}
_WSR, _SHORTFALL = "Robust WSR", goal.TITLES["shortfall"]

# Means over the channels, by their titles.
Score = dict[str, float]


def score_model(model: BeamformingModel, problem: Problem, args: Namespace) -> Score:
    def solve(block: Problem) -> np.ndarray:
        # The model holds the rest.
        link = {name: x for name, x in block.link.items() if name in AXES and np.ndim(x) > 1}
        return dufp.beamform(block["channel"], **link, model=model)

    return _score(solve, problem, args)


def report(
    model: BeamformingModel, before: Score, problem: Problem, kind: str, args: Namespace
) -> None:
    after, rzf = score_model(model, problem, args), {}
    if not methods.obstacle("error-aware-rzf", problem):
        rzf = _score(methods.named_solver("error-aware-rzf", args, problem), problem, args)
    for title in after:
        style = ".5g" if title in goal.TITLES.values() else ".4f"
        figures = f"{before[title]:{style}} before, {after[title]:{style}} after"
        figures += f"; error-aware RZF has {rzf[title]:{style}}" if rzf else ""
        print(f"{title} on {problem.count} {kind} {unit_of(problem)}s: {figures}")
    aim = next(x for x in (goal.TITLES["objective"], *_TITLES.values(), _WSR) if x in after)
    # Coming closer to the floors is worth some of the objective.
    is_closer = after.get(_SHORTFALL, 0) < before.get(_SHORTFALL, 0)
    if after[aim] < before[aim] and not is_closer:
        say("warning: training lowered the score; try more channels or a lower --learning-rate")
    if rzf and round(after[aim], 4) < round(rzf[aim], 4):
        say(
            f"warning: the trained model is below error-aware RZF ({after[aim]:.4f} against "
            f"{rzf[aim]:.4f}); try {_ADVICE[trainee.kind_of(model)]}"
        )


def _score(solver: methods.Solver, problem: Problem, args: Namespace) -> Score:
    beamformers = methods.solve_with_progress(solver, problem, "score")
    score = {_WSR: float(scoring.on_draws(dufp.robust_wsr, problem, beamformers, args).mean())}
    if objective_of(problem) in _MEASURES:
        rates = scoring.on_draws(dufp.outage_rates, problem, beamformers, args)
        fair = _MEASURES[objective_of(problem)](rates, scoring.counted_weights(problem))
        score[_TITLES[objective_of(problem)]] = score[_WSR] if fair is None else fair
    if set(goal_of(problem)) - {"objective"}:
        measures = goal.measures(problem, scoring.on_draws(dufp.assess, problem, beamformers, args))
        score |= {goal.TITLES[name]: x for name, x in measures.items()}
    return score
