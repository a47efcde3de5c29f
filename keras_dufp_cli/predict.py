"""`keras-dufp predict`."""

import shlex
from argparse import Namespace

import numpy as np

import keras_dufp as dufp
from keras_dufp.files import NAMED_ARRAY_SUFFIXES, predicted_layout, save_results
from keras_dufp.files.layouts import BANDS, TIMES, as_layout, complex_axes
from keras_dufp_cli.inputs import check_outputs, read_file, say_read
from keras_dufp_cli.link import agreed


def run(args: Namespace) -> None:
    check_outputs(args, out=NAMED_ARRAY_SUFFIXES)
    file, user_antennas = read_file(args)
    layout, soundings = as_layout(args.layout), file.channels
    axes = complex_axes(layout)
    names_times_alone = TIMES in axes and BANDS not in axes
    if BANDS in axes and soundings.ndim == 3:
        soundings = soundings[None]
    elif names_times_alone or soundings.ndim == 3:
        soundings = soundings[..., None, :, :]
    *batch, times, bands, antennas, columns = soundings.shape
    if not soundings.any():
        raise ValueError(f"{args.file} has no sounding to predict from: all its entries are 0")
    sites = agreed("sites", {"the file": file.sites, "--sites": args.sites}) or 1
    if antennas % sites:
        raise ValueError(f"the {sites} sites do not divide the {antennas} antennas")
    if times == 1 and TIMES not in axes and args.times is None:
        raise ValueError(
            f"{args.file} reads as one sounding, [..., T, F, L, K] = {list(soundings.shape)}; "
            "if it is one, say --times 0, and if it has more, name T and F in --layout"
        )
    stamps = _time_stamps(args.times, times, columns // user_antennas)
    sizes = f"{times} soundings on {bands} bands, {antennas} antennas"
    sizes += f" at {sites} sites" if sites > 1 else ""
    users = f"{columns // user_antennas} users"
    say_read(args, file, user_antennas, f"{np.prod(batch, dtype=int)} series of {sizes}, {users}")

    H, C = dufp.predict_channel(
        soundings,
        times=stamps,
        ahead=args.ahead,
        user_antennas=user_antennas,
        sites=sites,
        error_floor=args.error_floor,
    )
    if names_times_alone:
        H, C = H[..., 0, :, :], C[..., 0, :, :, :]
    written = predicted_layout(layout)
    save_results(
        args.out,
        written,
        channels=H,
        error_covariance=C,
        overwrite=args.overwrite,
        user_antennas=user_antennas,
        sites=file.sites,
    )
    print(f"Wrote {args.out}")
    if gain := np.mean(np.abs(H) ** 2, dtype=float):
        error = np.diagonal(C, axis1=-2, axis2=-1).real.mean(dtype=float)
        with np.errstate(divide="ignore"):
            print(f"Expected NMSE over all users: {10 * np.log10(error / gain):.1f} dB")
    flags = ["--layout", args.layout if written == layout else str(written)]
    flags += ["--error-covariance", args.out]
    flags += ["--user-antennas", str(user_antennas)] if user_antennas > 1 else []
    flags += ["--sites", str(sites)] if args.sites else []
    print(f"To solve it: keras-dufp solve {shlex.join([args.out, *flags])} ...")


def _time_stamps(lists: list | None, count: int, users: int) -> np.ndarray | None:
    """`[T, 1]` or `[T, K]`, from `--times`."""
    if lists is None:
        return None
    if len(lists) not in (1, users):
        raise ValueError(
            f"give --times once, or once for each of the {users} users, not {len(lists)} times"
        )
    lists = [np.atleast_1d(each) for each in lists]
    for each in lists:
        if len(each) != count:
            raise ValueError(
                f"--times needs one entry for each of the {count} soundings; received {len(each)}"
            )
    return np.transpose(lists)
