"""`keras-dufp evaluate`."""

import csv
from argparse import Namespace

from keras_dufp.downlink.parameters import user_antennas_of
from keras_dufp.files import atomic_path
from keras_dufp.files.errors import printable
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.scores.evaluation import interval_of_mean
from keras_dufp_cli import fairness, methods, plot
from keras_dufp_cli.arguments import METHODS
from keras_dufp_cli.console import say
from keras_dufp_cli.inputs import check_outputs, read_inputs
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.pools import write_members
from keras_dufp_cli.problem import Problem

_COLUMNS = ("method", "robust_wsr", "difference", "interval_95", "wsr_on_estimate")
_USER_COLUMNS = {
    "worst_user_rate": lambda rates, weights: fairness.least_rate(rates, weights > 0),
    "share_served": fairness.share_served,
}
_CARRIER_COLUMNS = {"geometric_mean_rate": fairness.geometric_mean}
# What the methods that take an objective maximise by default.
_OBJECTIVES = {"adaptive": "sum", "greedy-scheduler": "proportional_fair"}


def run(args: Namespace) -> None:
    check_outputs(args, out=[".csv"], plot=plot.SUFFIXES)
    methods.refuse_goal(args, args.method or METHODS)
    models = {path: load_model(path) for path in args.model}
    problem, _, groups = read_inputs(args, next(iter(models.values()), None))
    for model in models.values():
        if isinstance(model, BeamformingModel):
            model.adapt_to_size(*problem.size)
    solvers = {printable(path): methods.model_solver(model) for path, model in models.items()}
    solvers |= _named_solvers(args, problem)

    print(f"Rates in bit/s/Hz, at gamma {args.gamma:g}; differences are paired with the first row.")
    measures = _USER_COLUMNS | (_CARRIER_COLUMNS if problem.bands else {})
    table, width = [[*_COLUMNS, *measures]], max(map(len, [*solvers, _COLUMNS[0]]))
    print(table[0][0].ljust(width), *table[0][1:], sep="  ", flush=True)
    weights, reference, results = problem.counted_weights(), None, {}
    for label, solver in solvers.items():
        beamformers = methods.solve_with_progress(solver, problem, label)
        scores, rates = (f(beamformers, args) for f in (problem.robust_wsr, problem.outage_rates))
        reference = scores if reference is None else reference
        gain = scores - reference
        values = scores.mean(), gain.mean(), interval_of_mean(gain), problem.wsr(beamformers).mean()
        of_users = (measure(rates, weights) for measure in measures.values())
        cells = ["" if x is None else f"{x:.4f}" for x in (*values, *of_users)]
        table.append([_as_text(label), *cells])
        first = beamformers[0].copy() if problem.bands else None
        results[label] = plot.Result(scores, rates[weights > 0], first)
        padded = map(str.rjust, cells, map(len, table[0][1:]))
        print(label.ljust(width), *padded, sep="  ", flush=True)

    if args.out is not None:
        with (
            atomic_path(args.out, overwrite=args.overwrite) as partial,
            partial.open("w", encoding="utf-8") as file,
        ):
            csv.writer(file, lineterminator="\n").writerows(table)
        print(f"Wrote {args.out}")
    write_members(args, groups)
    if args.plot is not None:
        size = user_antennas_of(problem.entries)
        plot.save(args.plot, results, args.gamma, size, args.overwrite)
        print(f"Wrote {args.plot}")


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def _named_solvers(args: Namespace, problem: Problem) -> dict[str, methods.Solver]:
    solvers, chosen = {}, args.method or _suitable_methods(problem)
    methods.warn_of_unused(args, chosen)
    for method in chosen:
        changes = {}
        if method == "greedy-scheduler" and args.objective == "max_min":
            say(f"{method} has no --objective max_min, and runs for proportional_fair")
            changes["objective"] = "proportional_fair"
        solvers[method] = methods.named_solver(method, args, problem, **changes)
        # The table's first column is a sum, so a fair method must not stand there alone.
        if method in _OBJECTIVES and (args.objective or _OBJECTIVES[method]) != "sum":
            solvers[f"{method} for sum"] = methods.named_solver(
                method, args, problem, objective="sum"
            )
        # Neither start wins everywhere, so the strongest baseline gets both.
        if method == "error-aware-wmmse" and args.start is None:
            solvers[f"{method} from rzf"] = methods.named_solver(method, args, problem, start="rzf")
    return solvers


def _suitable_methods(problem: Problem) -> list[str]:
    on_request = {"fp", "best-known"}
    if "user_antennas" not in problem.cell:
        on_request.add("block-diagonalisation")
    if not problem.bands:
        on_request |= {"least-leakage", "greedy-scheduler"}
    reasons = {name: methods.obstacle(name, problem) for name in METHODS if name not in on_request}
    if left_out := [f"{name} {reason}" for name, reason in reasons.items() if reason]:
        say(f"left out: {'; '.join(left_out)}")
    return [name for name, reason in reasons.items() if not reason]
