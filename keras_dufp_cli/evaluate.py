"""`keras-dufp evaluate`."""

import csv
from argparse import Namespace

from keras_dufp.evaluation import interval_of_mean
from keras_dufp.files import atomic_path, check_output
from keras_dufp_cli.arguments import METHODS
from keras_dufp_cli.methods import Solver, model_solver, named_solver, solve_with_progress
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.problem import read_problem

_COLUMNS = ("method", "robust_wsr", "difference", "interval_95", "wsr_on_estimate")


def run(args: Namespace) -> None:
    if args.out is not None:
        inputs = [args.file, *args.model]
        check_output(args.out, inputs=inputs, overwrite=args.overwrite, suffixes=[".csv"])
    models = {path: load_model(path) for path in args.model}
    problem, _ = read_problem(args, next(iter(models.values()), None))
    for model in models.values():
        model.adapt_to_size(*problem.channel.shape[1:])
    solvers = {path: model_solver(model) for path, model in models.items()} | _named_solvers(args)

    print(f"Rates in bit/s/Hz, at gamma {args.gamma:g}; differences are paired with the first row.")
    width = max(map(len, solvers))
    print(_COLUMNS[0].ljust(width), *_COLUMNS[1:], sep="  ", flush=True)
    rows, reference = [], None
    for label, solver in solvers.items():
        beamformers = solve_with_progress(solver, problem, label)
        scores = problem.robust_wsr(beamformers, args).astype(float)
        reference = scores if reference is None else reference
        gain = scores - reference
        values = scores.mean(), gain.mean(), interval_of_mean(gain), problem.wsr(beamformers).mean()
        cells = ["" if value is None else f"{value:.4f}" for value in values]
        rows.append([label, *cells])
        print(
            label.ljust(width), *map(str.rjust, cells, map(len, _COLUMNS[1:])), sep="  ", flush=True
        )

    if args.out is not None:
        with atomic_path(args.out, overwrite=args.overwrite) as partial, partial.open("w") as file:
            csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *rows])
        print(f"Wrote {args.out}")


def _named_solvers(args: Namespace) -> dict[str, Solver]:
    solvers = {}
    for method in args.method or [name for name in METHODS if name not in ("fp", "best-known")]:
        solvers[method] = named_solver(method, args)
        # Neither start wins everywhere, so the strongest baseline gets both.
        if method == "error-aware-wmmse" and args.start is None:
            solvers[f"{method} from rzf"] = named_solver(method, args, start="rzf")
    return solvers
