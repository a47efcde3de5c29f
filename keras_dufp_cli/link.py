"""Turns flags, and the files that they name, into the keywords of a link and a `Problem`."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from keras_dufp.arguments.keywords import DEFAULTS, merged, without_errors
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import (
    CELL,
    GOAL,
    KEYWORDS,
    Keywords,
    sites_of,
    user_antennas_of,
)
from keras_dufp.files import read_covariance, read_mask, read_probes
from keras_dufp_cli.arguments import DEFAULT_NMSE_DB
from keras_dufp_cli.link_flags import flag, value_of

FILES = ("error_covariance", "serving", "probes")
# An objective and what belongs to it. Any method can be scored by them.
AIM = ("objective", "circuit_power")
LINK_DEFAULTS = DEFAULTS | {"nmse": 10 ** (DEFAULT_NMSE_DB / 10)}


def given_keywords(args: Namespace, batch_shape: tuple[int, ...] = ()) -> dict[str, Any]:
    """The keywords that flags set. A file flag that names no file gives True."""
    given = {name: value_of(name, args) for name in KEYWORDS}
    if (level := vars(args).get("nmse_db")) is not None:
        given["nmse"] = 10 ** (level / 10)
    for name in FILES:
        if isinstance(given[name], str):
            given[name] = _read(name, args, batch_shape)
        elif getattr(args, f"{name}_key") is not None:
            raise ValueError(f"{flag(name)}-key needs {flag(name)} FILE")
    return merged(given)


def _read(name: str, args: Namespace, batch_shape: tuple[int, ...]) -> np.ndarray:
    if args.layout is None:
        raise ValueError(f"{flag(name)} FILE needs --layout, that of the channels")
    source = getattr(args, name), args.layout, getattr(args, f"{name}_key"), args.max_bytes
    try:
        if name == "serving":
            return read_mask(*source, batch_shape=batch_shape)
        if name == "probes":
            return read_probes(*source, batch_shape=batch_shape)
        return read_covariance(*source, cells=vars(args).get("cells"), batch_shape=batch_shape)
    except ValueError as error:
        raise ValueError(str(error).replace("(--key)", f"({flag(name)}-key)")) from None


@contextmanager
def errors_in_flags() -> Iterator[None]:
    """The library's checks name its keywords, where the user has typed flags."""
    try:
        yield
    except ValueError as error:
        text = re.sub(f"`({'|'.join(KEYWORDS)})`", lambda found: flag(found[1]), str(error))
        raise ValueError(re.sub(r"objective='(\w+)'", r"--objective \1", text)) from error


def agreed(what: str, counts: dict[str, int | None]) -> int | None:
    """The number that all these sources give, if any gives one."""
    stated = {source: count for source, count in counts.items() if count}
    if len(set(stated.values())) > 1:
        sources = ", ".join(f"{count} from {source}" for source, count in stated.items())
        raise ValueError(f"the numbers of {what} differ: {sources}")
    return next(iter(stated.values()), None)


def with_sites(link: dict[str, Any], counts: dict[str, int | None]) -> tuple[dict[str, Any], int]:
    """The link with a limit for each site in place of one for all, and the number of sites."""
    for name in sorted(link.keys() & {"site_power", "serving"}):
        if (count := sites_of({name: np.asarray(link[name])})) > 1:
            counts = counts | {flag(name): count}
    sites = agreed("sites", counts) or 1
    if "site_power" in link:
        link = link | {"site_power": link["site_power"] + np.zeros(sites)}
    return link, sites


def check_noise(args: Namespace, link: Keywords) -> None:
    """Powers in dBm become watts, beside which the default noise of 1 is 30 dBm."""
    for name in KEYWORDS if "noise" not in link else ():
        if vars(args).get(f"{name}_dbm"):
            raise ValueError(f"{flag(name)}-dbm needs the noise too: give --noise-dbm or --noise")


def problem_of(channel: np.ndarray, link: Keywords, sites: int) -> Problem:
    """A file may know the sites when no keyword does, so here an NMSE holds at each of them."""
    antennas = channel.shape[-2]
    if antennas % sites:
        raise ValueError(f"the {sites} sites do not divide the {antennas} antennas")
    with errors_in_flags():
        problem = Problem.of(channel, link, defaults=LINK_DEFAULTS, reads_structure=False)
    if "nmse" not in problem:
        return problem
    variance = gains(channel, user_antennas_of(problem), sites) * problem["nmse"][..., None]
    variance = _mean_on_carrier(variance) if problem.bands else variance
    errors = {"error_variance": variance[..., 0]}
    if sites > 1:
        errors = {"error_profile": np.repeat(variance, antennas // sites, -1)}
    return Problem(without_errors(problem) | errors)


def cell_of(problem: Problem) -> list[str]:
    """The keywords beyond the paper's that it has, and that a method must honour."""
    names = {name.replace("profile", "covariance") for name in problem}
    return [name for name in CELL if name in names and name not in AIM]


def goal_of(problem: Problem) -> list[str]:
    return [name for name in GOAL if name in problem]


def unit_of(problem: Problem) -> str:
    return "carrier" if problem.bands else "channel"


def gains(channel: np.ndarray, user_antennas: int, sites: int = 1) -> np.ndarray:
    """The mean power of each user's entries at each site, `[..., K, S]`."""
    *batch, antennas, columns = channel.shape
    shape = (*batch, sites, antennas // sites, columns // user_antennas, user_antennas)
    return np.mean(np.abs(channel).reshape(shape) ** 2, -3, dtype=float).mean(-1).swapaxes(-2, -1)


def _mean_on_carrier(gain: np.ndarray) -> np.ndarray:
    """`[..., 1, K, S]`, from `[..., F, K, S]`. Null bands, of zeros alone, do not count."""
    used = gain.any((-2, -1), keepdims=True).sum(-3, keepdims=True)
    return gain.sum(-3, keepdims=True) / np.maximum(used, 1)


def described(link: Keywords) -> str:
    def text(name: str) -> str:
        words, value = name.replace("_", " "), link[name]
        if name == "nmse":
            with np.errstate(divide="ignore"):
                return f"NMSE {_numbers(10 * np.log10(value))} dB"
        if name in FILES:
            return f"{words} of shape {np.shape(value)}"
        if isinstance(value, bool):
            return words if value else f"no {words}"
        return f"{words} {value if isinstance(value, str) else _numbers(value)}"

    return ", ".join(text(name) for name in KEYWORDS if name in link)


def _numbers(value: Any) -> str:
    return ",".join(f"{x:.4g}" for x in np.ravel(value))
