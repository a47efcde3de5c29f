"""`keras-dufp evaluate`."""

import csv
from argparse import Namespace

import keras_dufp as dufp
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import matrix_size, objective_of, user_antennas_of
from keras_dufp.files import atomic_path
from keras_dufp.files.errors import printable
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.scores.evaluation import interval_of_mean
from keras_dufp_cli import fairness, goal, methods, plot, scoring
from keras_dufp_cli.arguments import METHODS
from keras_dufp_cli.console import say
from keras_dufp_cli.inputs import check_outputs, read_inputs
from keras_dufp_cli.link import cell_of
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.pools import write_members

_COLUMNS = ("method", "robust_wsr", "difference", "interval_95", "wsr_on_estimate")
_USER_COLUMNS = {
    "worst_user_rate": lambda rates, weights: fairness.least_rate(rates, weights > 0),
    "share_served": fairness.share_served,
}
_CARRIER_COLUMNS = {"geometric_mean_rate": fairness.geometric_mean}
_FAIR = methods.SCHEDULED[0]
_LEAST_WIDTH = len("1.2345e-06")


def run(args: Namespace) -> None:
    check_outputs(args, out=[".csv"], plot=plot.SUFFIXES)
    methods.refuse_goal(args, args.method or METHODS)
    models = {path: load_model(path) for path in args.model}
    problem, _, groups, given, _ = read_inputs(args, next(iter(models.values()), None))
    for model in models.values():
        if isinstance(model, BeamformingModel):
            model.adapt_to_size(*matrix_size(problem))
    solvers = {
        printable(path): methods.model_solver(x, problem, given) for path, x in models.items()
    }
    solvers |= _named_solvers(args, problem)

    print(f"Rates in bit/s/Hz, at gamma {args.gamma:g}; differences are paired with the first row.")
    measures = _USER_COLUMNS | (_CARRIER_COLUMNS if problem.bands else {})
    table = [[*_COLUMNS, *measures, *goal.measure_names(problem)]]
    width = max(map(len, [*solvers, _COLUMNS[0]]))
    _print_row(table[0], table[0], width)
    weights, reference, results, shortfalls = scoring.counted_weights(problem), None, {}, []
    for label, solver in solvers.items():
        beamformers = methods.solve_with_progress(solver, problem, label)
        scores, rates = (
            scoring.on_draws(score, problem, beamformers, args)
            for score in (dufp.robust_wsr, dufp.outage_rates)
        )
        reference = scores if reference is None else reference
        gain = scores - reference
        values = (
            scores.mean(),
            gain.mean(),
            interval_of_mean(gain),
            scoring.wsr(problem, beamformers).mean(),
        )
        of_users = (measure(rates, weights) for measure in measures.values())
        cells = ["" if x is None else f"{x:.4f}" for x in (*values, *of_users)]
        found = goal.assessed(problem, beamformers, args)
        # Powers come in any unit, so these keep their leading digits.
        cells += [f"{x:.5g}" for x in goal.measures(problem, found).values()]
        if short := goal.count_short(problem, found):
            shortfalls.append(f"{short} with {label}")
        table.append([_as_text(label), *cells])
        first = beamformers[0].copy() if problem.bands else None
        results[label] = plot.Result(scores, rates[weights > 0], first)
        _print_row([label, *cells], table[0], width)
    if shortfalls:
        say(f"warning: some fall short of the floors: {'; '.join(shortfalls)}")

    if args.out is not None:
        with (
            atomic_path(args.out, overwrite=args.overwrite) as partial,
            partial.open("w", encoding="utf-8") as file,
        ):
            csv.writer(file, lineterminator="\n").writerows(table)
        print(f"Wrote {args.out}")
    write_members(args, groups)
    if args.plot is not None:
        size = user_antennas_of(problem)
        plot.save(args.plot, results, args.gamma, size, args.overwrite)
        print(f"Wrote {args.plot}")


def _print_row(cells: list[str], titles: list[str], width: int) -> None:
    widths = [max(len(title), _LEAST_WIDTH) for title in titles[1:]]
    print(cells[0].ljust(width), *map(str.rjust, cells[1:], widths), sep="  ", flush=True)


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def _named_solvers(args: Namespace, problem: Problem) -> dict[str, methods.Solver]:
    solvers, chosen = {}, args.method or _suitable_methods(problem)
    methods.warn_of_unused(args, chosen)
    objectives = {"adaptive": objective_of(problem), "greedy-scheduler": args.objective or _FAIR}
    for method in chosen:
        changes = {}
        if method == "greedy-scheduler" and args.objective not in (None, *methods.SCHEDULED):
            say(f"{method} has no --objective {args.objective}, and runs for {_FAIR}")
            changes["objective"] = _FAIR
        solvers[method] = methods.named_solver(method, args, problem, **changes)
        # The table's first column is a sum, so another objective must not stand there alone.
        if objectives.get(method, "sum") != "sum":
            solvers[f"{method} for sum"] = methods.named_solver(
                method, args, problem, objective="sum"
            )
        # Neither start wins everywhere, so the strongest baseline gets both.
        if method == "error-aware-wmmse" and args.start is None:
            solvers[f"{method} from rzf"] = methods.named_solver(method, args, problem, start="rzf")
    return solvers


def _suitable_methods(problem: Problem) -> list[str]:
    on_request = {"fp", "best-known"}
    if "user_antennas" not in cell_of(problem):
        on_request.add("block-diagonalisation")
    if not problem.bands:
        on_request |= {"least-leakage", "greedy-scheduler"}
    reasons = {name: methods.obstacle(name, problem) for name in METHODS if name not in on_request}
    left_out = [
        f"{', '.join(name for name in reasons if reasons[name] == reason)} {reason}"
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    if left_out:
        say(f"left out: {'; '.join(left_out)}")
    return [name for name, reason in reasons.items() if not reason]
