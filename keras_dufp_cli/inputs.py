"""Reads and checks all that a command works on, and says what was taken."""

import os
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_dufp.arguments import checks, units
from keras_dufp.arguments.keywords import merged, with_defaults
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import AXES, Keywords, matrix_size, user_antennas_of
from keras_dufp.files import ChannelFile, check_output, read_channel_file
from keras_dufp.files.layouts import BANDS, TIMES, as_layout, complex_axes
from keras_dufp.layers.start import link_in
from keras_dufp.models.driver import layers_in
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli import link as links
from keras_dufp_cli import pools
from keras_dufp_cli.link_flags import flag


class Inputs(NamedTuple):
    """`groups` is None unless the file is a pool, and `nmse` unless that gave the errors."""

    problem: Problem
    file: ChannelFile
    groups: pools.Groups | None
    given: Keywords  # What flags have set
    nmse: Any


def input_files(args: Namespace) -> list[str]:
    named = [vars(args).get(name) for name in ("file", "model", *links.FILES)]
    paths = [x for each in named for x in (each if isinstance(each, list) else [each])]
    return [path for path in paths if isinstance(path, str)]


def check_outputs(args: Namespace, **suffixes: Collection[str]) -> None:
    """Checks the path of each of these flags, and of `--members`, before any work is done."""
    seen: dict[str, str] = {}
    for name, allowed in (suffixes | {"members": [".csv"]}).items():
        if (path := vars(args).get(name)) is None:
            continue
        overwrite = args.overwrite or name == "checkpoint"
        check_output(path, inputs=input_files(args), overwrite=overwrite, suffixes=allowed)
        other = seen.setdefault(os.path.realpath(os.path.expanduser(path)), name)
        if other != name:
            raise ValueError(f"{flag(other)} and {flag(name)} name the same file, {path}")


def read_file(args: Namespace, otherwise: int = 1) -> tuple[ChannelFile, int]:
    """The file, and N: what its layout and the flag agree on, or `otherwise`."""
    options = {x: getattr(args, x) for x in ("parts", "cells", "header", "columns", "decimal")}
    options["shares_cells"] = vars(args).get("error_covariance") is not None
    file = read_channel_file(args.file, args.layout, args.key, args.max_bytes, **options)
    counts = {"the file": file.user_antennas, "--user-antennas": args.user_antennas}
    size = links.agreed("antennas of a user", counts) or otherwise
    if (columns := file.channels.shape[-1]) % size:
        raise ValueError(f"--user-antennas must divide the {columns} columns; received {size}")
    return file, size


def say_read(args: Namespace, file: ChannelFile, user_antennas: int, what: str) -> None:
    source = f"'{file.key}' in {args.file}" if file.key else args.file
    print(f"Read {source}: {what}")
    if silent := file.count_users_without_channel(user_antennas):
        total = file.channels.size // (file.channels.shape[-2] * user_antennas)
        print(f"Users with no channel: {silent} of {total}, counted over all the file's channels")


def read_inputs(
    args: Namespace, model: keras.Model | None, merge: Callable[..., dict[str, Any]] = merged
) -> Inputs:
    checks.quantile_rank(args.gamma, args.draws)
    own = link_in(layers_in(model))
    file, size = read_file(args, user_antennas_of(own))
    channel, groups = file.channels, None
    antennas, users = channel.shape[-2], channel.shape[-1] // size
    if args.group_size is None:
        pools.check_cell(args, antennas, users)
    given = links.given_keywords(args, channel.shape[:-2])
    if size > 1 or "user_antennas" in own:
        given["user_antennas"] = size
    if args.group_size is not None:
        channel, groups = _groups(args, file, size, given)

    link = merge(own, given)
    links.check_noise(args, link)
    if "bands_per_precoder" in link:
        _check_bands(args, file)
    link, sites = links.with_sites(link, {"the file": file.sites, "--sites": args.sites})
    problem = links.problem_of(channel, link, sites)
    if size != user_antennas_of(own) and "user_antennas" in own:
        raise ValueError(f"the model is for users of {own['user_antennas']} antennas, not {size}")
    if "streams" in own:
        # Even as many as a user has antennas, or the model would keep its own.
        problem.setdefault("streams", size)
    if isinstance(model, BeamformingModel):
        model.adapt_to_size(*channel.shape[-2:])

    say_read(args, file, size, _sizes(problem, sites, users if groups else None))
    link = with_defaults(link, links.LINK_DEFAULTS)
    print(f"Link: {links.described(link)}", flush=True)
    return Inputs(problem, file, groups, given, link.get("nmse"))


def _check_bands(args: Namespace, file: ChannelFile) -> None:
    axes = complex_axes(as_layout(args.layout))
    if file.single or (TIMES in axes and BANDS not in axes):
        raise ValueError(
            "--bands-per-precoder, or a model that has it, needs an axis of bands: F in --layout, "
            f"or else the last batch axis. In the layout {args.layout}, {args.file} has none"
        )


def _groups(
    args: Namespace, file: ChannelFile, size: int, given: dict[str, Any]
) -> tuple[np.ndarray, pools.Groups]:
    """Draws the groups, and takes their members' entries from the files in `given`."""
    pool = file.channels[0] if file.single else file.channels
    channel, groups = pools.draw(pool, size, args)
    for name in given.keys() & set(links.FILES):
        has_batch = given[name].ndim > len(AXES[name])
        value = given[name][0] if file.single and has_batch else given[name]
        given[name] = pools.of_members(name, value, pool.shape, pool.shape[-1] // size, groups)
    return channel, groups


def _sizes(problem: Problem, sites: int, positions: int | None) -> str:
    antennas, columns = matrix_size(problem)
    size = user_antennas_of(problem)
    gain = links.gains(problem["channel"], size)[..., 0]
    with np.errstate(divide="ignore"):
        snr_db = 10 * np.log10(np.mean(gain * units.total_power(problem) / problem["noise"]))
    drawn = f" drawn from {positions} positions" if positions else ""
    at_sites = f" at {sites} sites" if sites > 1 else ""
    each = f" of {size} antennas" if size > 1 else ""
    bands = f" of {problem.bands[0]} bands" if problem.bands else ""
    return (
        f"{problem.count} {links.unit_of(problem)}s{bands}{drawn}, {antennas} antennas{at_sites}, "
        f"{columns // size} users{each}, mean SNR {snr_db:.1f} dB"
    )
