"""Turns flags, the files that they name and a model's own values into the keywords of a link."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from keras_dufp.arguments import goals, problems
from keras_dufp.downlink.parameters import (
    CARRIER,
    GOAL,
    KEYWORDS,
    LIMITS,
    PARAMETERS,
    full_shape,
    group_size_of,
    sites_of,
    trailing_shape,
    user_antennas_of,
)
from keras_dufp.files import read_covariance, read_mask, read_probes
from keras_dufp_cli.arguments import DEFAULT_NMSE_DB
from keras_dufp_cli.link_flags import flag, value_of

FILES = ("error_covariance", "serving", "probes")
ERRORS = ("error_variance", "error_covariance")
_PER_USER = PARAMETERS[1:]
_COUNTED = dict.fromkeys((*_PER_USER, "max_rate", "min_rate", "demand"), "users")
_COUNTED |= {"antenna_power": "antennas", "site_power": "sites"}
_COUNTED |= dict.fromkeys(("probe_floor", "probe_cap"), "probes")


def given_keywords(args: Namespace, batch_shape: tuple[int, ...] = ()) -> dict[str, Any]:
    """The keywords that flags set. A file flag that names no file gives True."""
    given = {name: value_of(name, args) for name in KEYWORDS}
    for name in FILES:
        if isinstance(given[name], str):
            given[name] = _read(name, args, batch_shape)
        elif getattr(args, f"{name}_key") is not None:
            raise ValueError(f"{flag(name)}-key needs {flag(name)} FILE")
    return {name: value for name, value in given.items() if value is not None}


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


def merged(own: dict[str, Any], given: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """What flags give, and for the rest a model's own link or the defaults."""
    if args.nmse_db is not None or given.keys() & set(ERRORS):
        own = {name: x for name, x in own.items() if name not in ERRORS}
    if given.get("objective") not in (None, own.get("objective")):
        own = {name: x for name, x in own.items() if name != "circuit_power"}
    link = {"noise": 1.0, "weights": 1.0} | own | given
    if link.keys().isdisjoint(LIMITS):
        link["power"] = problems.DEFAULT_POWER
    return link


def checked_entries(
    channel: np.ndarray, link: dict[str, Any], sites: int, nmse_db: float | None
) -> dict[str, Any]:
    """The entries of a `Problem`. A link with no errors gets those of the NMSE."""
    antennas = channel.shape[-2]
    if antennas % sites:
        raise ValueError(f"the {sites} sites do not divide the {antennas} antennas")
    with errors_in_flags():
        entries = {"channel": channel} | problems.check_keywords(link)
        goals.check_complete(entries)
        _check_lengths(entries)
        problems.check_shapes(entries)
    errors = {}
    if link.keys().isdisjoint(ERRORS):
        ratio = 10 ** ((DEFAULT_NMSE_DB if nmse_db is None else nmse_db) / 10)
        variance = gains(channel, user_antennas_of(entries), sites) * ratio
        if group_size_of(entries):
            variance = _mean_on_carrier(variance)
        entries["error_variance"] = variance.mean(-1)
        if sites > 1:
            errors["error_profile"] = np.repeat(variance, antennas // sites, -1)
    problems.check_units(entries)
    for name in _PER_USER:
        if name in entries:
            entries[name] = np.broadcast_to(entries[name], full_shape(name, entries))
    if errors:
        del entries["error_variance"]
    return entries | errors


def gains(channel: np.ndarray, user_antennas: int, sites: int = 1) -> np.ndarray:
    """The mean power of each user's entries at each site, `[..., K, S]`."""
    *batch, antennas, columns = channel.shape
    shape = (*batch, sites, antennas // sites, columns // user_antennas, user_antennas)
    return np.mean(np.abs(channel).reshape(shape) ** 2, -3, dtype=float).mean(-1).swapaxes(-2, -1)


def _mean_on_carrier(gain: np.ndarray) -> np.ndarray:
    """`[..., 1, K, S]`, from `[..., F, K, S]`. Null bands, of zeros alone, do not count."""
    used = gain.any((-2, -1), keepdims=True).sum(-3, keepdims=True)
    return gain.sum(-3, keepdims=True) / np.maximum(used, 1)


def _check_lengths(entries: dict[str, Any]) -> None:
    for name in ("power", "circuit_power"):
        if np.ndim(entries.get(name, 0)):
            raise ValueError(f"the model's {name} must be one value; received {entries[name]}")
    for name, counted in _COUNTED.items():
        shape = trailing_shape(name, entries)
        if name in entries and np.shape(entries[name]) not in ((), (1,), shape):
            raise ValueError(
                f"{flag(name)}, or else the model's {name}, must be one value or one for each of "
                f"the {shape[0]} {counted}; received {_numbers(entries[name])}"
            )


def described(link: dict[str, Any], nmse_db: float | None) -> str:
    def text(name: str) -> str:
        words, value = name.replace("_", " "), link[name]
        if name in FILES:
            return f"{words} of shape {np.shape(value)}"
        if isinstance(value, bool):
            return words if value else f"no {words}"
        return f"{words} {value if isinstance(value, str) else _numbers(value)}"

    nmse = f"NMSE {DEFAULT_NMSE_DB if nmse_db is None else nmse_db:g} dB"
    errors = [text(name) for name in ERRORS if name in link] or [nmse]
    before = [text(name) for name in (*LIMITS, "noise") if name in link]
    rest = ("weights", "user_antennas", "streams", *CARRIER, "serving", *GOAL)
    after = [text(name) for name in rest if name in link]
    return ", ".join(before + errors + after)


def _numbers(value: Any) -> str:
    return ",".join(f"{x:.4g}" for x in np.ravel(value))
