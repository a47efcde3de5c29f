"""`keras-dufp solve`."""

from argparse import Namespace

import keras_dufp as dufp
from keras_dufp.files import BEAMFORMER_SUFFIXES, check_output
from keras_dufp_cli.methods import model_solver, named_solver, solve_with_progress
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.problem import read_problem


def run(args: Namespace) -> None:
    inputs = filter(None, [args.file, args.model])
    check_output(args.out, inputs=inputs, overwrite=args.overwrite, suffixes=BEAMFORMER_SUFFIXES)
    model = load_model(args.model) if args.model else None
    problem, file = read_problem(args, model)
    solver = named_solver(args.method, args) if model is None else model_solver(model)
    label = args.model or args.method
    beamformers = solve_with_progress(solver, problem, label)

    shaped = beamformers.reshape(file.channels.shape)
    dufp.save_beamformers(
        args.out, shaped[0] if file.single else shaped, args.layout, overwrite=args.overwrite
    )
    print(f"Wrote {args.out}, from {label}", flush=True)
    print(f"WSR on the estimates: {problem.wsr(beamformers).mean():.4f} bit/s/Hz", flush=True)
    robust = problem.robust_wsr(beamformers, args).mean(dtype=float)
    print(f"Robust WSR at gamma {args.gamma:g}: {robust:.4f} bit/s/Hz")
