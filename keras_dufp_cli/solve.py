"""`keras-dufp solve`."""

from argparse import Namespace
from pathlib import Path

import keras_dufp as dufp
from keras_dufp.downlink.parameters import FLOORS
from keras_dufp.files import BEAMFORMER_SUFFIXES, NAMED_ARRAY_SUFFIXES, save_results
from keras_dufp.files.layouts import as_layout, with_batch_axis
from keras_dufp_cli import goal, methods, scoring
from keras_dufp_cli.console import say
from keras_dufp_cli.inputs import check_outputs, read_inputs
from keras_dufp_cli.link_flags import flag
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.pools import write_members

_NAMED_OUT = f"an --out that ends in {', '.join(NAMED_ARRAY_SUFFIXES)}"


def run(args: Namespace) -> None:
    check_outputs(args, out=BEAMFORMER_SUFFIXES)
    has_names = Path(args.out).suffix.lower() in NAMED_ARRAY_SUFFIXES
    _check_room(args, has_names)
    model = load_model(args.model) if args.model else None
    if model is None:
        methods.refuse_goal(args, [args.method])
    problem, file, groups, given, _ = read_inputs(args, model)
    methods.warn_of_unused(args, [] if model else [args.method])
    if model is None:
        solver = methods.named_solver(args.method, args, problem)
    else:
        aim = {name: x for name in ("objective", "effort") if (x := getattr(args, name))}
        solver = methods.model_solver(model, problem, given, **aim)
    floors = [flag(name) for name in FLOORS if name in problem]
    if floors and not has_names:
        raise ValueError(f"a .npy file cannot hold the shortfall; {floors[0]} needs {_NAMED_OUT}")
    label = args.model or args.method
    beamformers = methods.solve_with_progress(solver, problem, label)
    found = goal.assessed(problem, beamformers, args)

    batch = () if file.single and not groups else problem.batch_shape
    per_user = {"members": groups.members} if groups and has_names else {}
    if args.outage_rates:
        per_user["outage_rates"] = scoring.on_draws(
            dufp.outage_rates, problem, beamformers, args
        ).reshape(*batch, -1)
    save_results(
        args.out,
        with_batch_axis(as_layout(args.layout)) if groups else args.layout,
        beamformers=beamformers.reshape(*batch, *beamformers.shape[1:]),
        per_user=per_user,
        per_channel={"shortfall": found.shortfall.reshape(batch)} if found and floors else {},
        per_carrier=bool(problem.bands),
        user_antennas=problem.get("user_antennas", 1),
        sites=file.sites,
        overwrite=args.overwrite,
    )
    print(f"Wrote {args.out}, from {label}", flush=True)
    write_members(args, groups)
    print(
        f"WSR on the estimates: {scoring.wsr(problem, beamformers).mean():.4f} bit/s/Hz", flush=True
    )
    robust = scoring.on_draws(dufp.robust_wsr, problem, beamformers, args).mean()
    print(f"Robust WSR at gamma {args.gamma:g}: {robust:.4f} bit/s/Hz")
    for name, value in goal.measures(problem, found).items():
        print(f"{goal.TITLES[name]}: {value:.5g}", flush=True)
    if short := goal.count_short(problem, found):
        say(f"warning: {short} fall short of the floors; see `shortfall` in {args.out}")


def _check_room(args: Namespace, has_names: bool) -> None:
    if args.outage_rates and not has_names:
        raise ValueError(
            f"a .npy file holds only the beamformers; --outage-rates needs {_NAMED_OUT}"
        )
    if args.group_size and not (has_names or args.members):
        raise ValueError(
            f"a .npy file cannot say who is in each group; give --members or {_NAMED_OUT}"
        )
