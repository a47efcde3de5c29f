"""The flags of a downlink, made from the library's table of keywords."""

import argparse
import importlib.util
import runpy
from pathlib import Path
from typing import Any

from keras_dufp_cli.values import bound, count, keyword, list_of, non_negative, positive, watts

_PARSERS = {"positive": positive, "non-negative": non_negative, "bound": bound}
_PARSERS |= {"count": count, "counts": count}
_FILE_KEYS = {
    "covariance": "error_covariance, C",
    "mask": "serving, mask",
    "hermitian": "probes, Q",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_link(link: Any, files_are_optional: bool = False) -> Any:
    """Adds a flag for each keyword, and gives the way to add another kind of error."""
    table, errors = _parameters(), link.add_mutually_exclusive_group()
    for name in table["KEYWORDS"]:
        row = table["TABLE"][name]
        group = errors if name in table["ERRORS"] else link.add_mutually_exclusive_group()
        if row.check in _FILE_KEYS:
            file: dict[str, Any] = {"nargs": "?", "const": True} if files_are_optional else {}
            group.add_argument(flag(name), metavar="FILE", help=row.meaning, **file)
            text = f"the variable in that file ({_FILE_KEYS[row.check]})"
            link.add_argument(flag(name) + "-key", metavar="KEY", help=text)
        elif row.check == "objective":
            choices = table["NAMED_OBJECTIVES"]
            text = f"{row.meaning} greedy-scheduler is fair by default."
            group.add_argument(flag(name), type=keyword, choices=choices, metavar="NAME", help=text)
        elif row.check == "flag":
            group.add_argument(flag(name), action="store_const", const=True, help=row.meaning)
        else:
            each = list_of if row.axes or row.check == "counts" else lambda parse: parse
            group.add_argument(flag(name), type=each(_PARSERS[row.check]), help=row.meaning)
            if row.check == "positive":
                group.add_argument(flag(name) + "-dbm", type=each(watts), metavar="DBM")
    text = "equal groups of antennas, if nothing else says"
    link.add_argument("--sites", type=count, metavar="S", help=text)
    return errors.add_argument


def value_of(name: str, args: argparse.Namespace) -> Any:
    """What a keyword's flag gave, or its flag in dBm, in watts."""
    return getattr(args, f"{name}_dbm", None) or getattr(args, name)


def _parameters() -> dict[str, Any]:
    """Importing the library would import TensorFlow, for which `--help` should not wait."""
    package = importlib.util.find_spec("keras_dufp")
    assert package is not None and package.origin is not None
    return runpy.run_path(str(Path(package.origin).parent / "downlink" / "parameters.py"))
