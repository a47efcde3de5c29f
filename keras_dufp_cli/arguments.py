"""The commands and their flags. Nothing heavy is imported here."""

import argparse
import math
from collections.abc import Callable
from importlib import metadata
from typing import Any, NoReturn

METHODS = (
    "adaptive",
    "wmmse",
    "error-aware-wmmse",
    "fp",
    "rzf",
    "error-aware-rzf",
    "zf",
    "matched-filter",
    "best-known",
)
DEFAULT_NMSE_DB = -13.0


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"keras-dufp: error: {message} (see {self.prog} --help)\n")


def _number(rule: str, holds: Callable[[float], bool], kind: type = float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and holds(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}; received {text}")

    return parse


_positive = _number("positive and finite", lambda x: x > 0)
_non_negative = _number("non-negative and finite", lambda x: x >= 0)
_level = _number("between -250 and 250", lambda x: abs(x) <= 250)
_probability = _number("strictly between 0 and 1", lambda x: 0 < x < 1)
_fraction = _number("at least 0 and under 1", lambda x: 0 <= x < 1)
_count = _number("a positive integer", lambda x: x > 0, int)
_seed = _number("an integer from 0 to 2**31 - 1", lambda x: 0 <= x < 2**31, int)


def _watts(text: str) -> float:
    return 10 ** (_level(text) / 10 - 3)


def _list_of(parse: Callable[[str], float]) -> Callable[[str], float | list[float]]:
    return lambda text: [parse(x) for x in text.split(",")] if "," in text else parse(text)


def _version() -> str:
    try:
        return metadata.version("keras-dufp")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="keras-dufp", description="Robust downlink beamforming.")
    parser.add_argument("--version", action="version", version=f"keras-dufp {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_flags, text in (
        ("solve", _add_solve, "Compute beamformers for the channels in a file."),
        ("evaluate", _add_evaluate, "Compare methods on the channels in a file."),
        ("train", _add_train, "Train or fine-tune a model on the channels in a file."),
        ("export", _add_export, "Write a model as a SavedModel, ONNX or LiteRT."),
    ):
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("channels").add_argument
    add("file", help=".npy, .npz, .mat, HDF5, text or CSV")
    add(
        "--layout",
        required=True,
        help="paper ([..., L, K], y = H^H V x), sionna ([..., K, L], y = H V x), matlab "
        "([K, L, ...], y = H V x), or axes and a signal model, as in K,...,L:plain",
    )
    add("--key", help="the variable to read, if the file has several")
    add("--max-bytes", type=_count, default=2**31, help="the largest array to read (2 GiB)")

    link = parser.add_argument_group(
        "link",
        "Linear powers are in watts if dBm is used too. A,B,... gives one value for each user. "
        "What is left out comes from --model if there is one, or is power 10, noise 1, "
        f"--nmse-db {DEFAULT_NMSE_DB:g} and weights 1.",
    )
    add = link.add_mutually_exclusive_group().add_argument
    add("--power", type=_positive, help="the total power limit")
    add("--power-dbm", type=_watts, dest="power", metavar="DBM")
    add = link.add_mutually_exclusive_group().add_argument
    add("--noise", type=_list_of(_positive), help="the noise power")
    add("--noise-dbm", type=_list_of(_watts), dest="noise", metavar="DBM")
    add = link.add_mutually_exclusive_group().add_argument
    add("--error-variance", type=_list_of(_non_negative), help="of each channel entry")
    add("--nmse-db", type=_level, help="error variance over each user's mean gain per antenna")
    link.add_argument("--weights", type=_list_of(_non_negative), help="of the users' rates")

    add = parser.add_argument_group("robust rate").add_argument
    add("--gamma", type=_probability, default=0.05, help="the outage probability (0.05)")
    add("--draws", type=_count, default=1000, help="error draws for each channel (1000)")
    add("--seed", type=_seed, default=0, help="of the draws and of training (0)")


def _add_output(parser: argparse.ArgumentParser, text: str, required: bool = True) -> None:
    parser.add_argument("--out", required=required, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_iterations(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--iterations", type=_count, default=100, help="of WMMSE and FP (100)")
    add("--start", choices=("matched-filter", "rzf"), help="of WMMSE and FP (matched-filter)")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    _add_output(parser, ".npy, .npz, .mat or .h5, in the convention of --layout")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--method", choices=METHODS, default="adaptive", help="(adaptive: the pretrained model)")
    add("--model", help="a .keras file from `keras-dufp train` or `model.save`")
    _add_iterations(parser)


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    _add_output(parser, "also write the table as .csv", required=False)
    add = parser.add_argument
    add("--method", choices=METHODS, action="append", help="may repeat (all but fp, best-known)")
    add("--model", action="append", default=[], help="a .keras file to add; may repeat")
    _add_iterations(parser)


def _add_train(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    _add_output(parser, "the .keras file")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--method",
        choices=("adaptive", "uidufp", "dlui"),
        default="adaptive",
        help="(adaptive: fine-tune the pretrained model)",
    )
    add("--model", help="a .keras file to train further")
    add = parser.add_argument_group(
        "training", "With TF_CONFIG set, it runs on that cluster; start it on every worker."
    ).add_argument
    add("--batches", type=_count, default=2000, help="how many to train on (2000)")
    add("--batch-size", type=_count, default=64, help="over all replicas together (64)")
    add(
        "--learning-rate",
        type=_positive,
        help="at the start (adaptive 1e-4, uidufp 1e-2, dlui 1e-3)",
    )
    add("--loss", choices=("quantile", "cvar", "mean"), default="quantile", help="(quantile)")
    add("--no-injection", action="store_true", help="train on the rate of the estimate itself")
    add("--holdout", type=_fraction, default=0.1, help="the last share, kept for scoring (0.1)")
    add("--checkpoint", help="a .npz file of progress; the same command resumes from it")
    add("--checkpoint-every", type=_count, default=200, help="batches (200)")
    add("--mirrored", action="store_true", help="train on all local GPUs")
    add = parser.add_argument_group("for --method uidufp").add_argument
    add("--layers", type=_count, help="unfolded layers (6)")
    add("--pgd-steps", type=_count, help="in each layer (4)")
    add("--antenna-power", type=_list_of(_positive), help="a limit for each antenna, linear")


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", help="a .keras file (the pretrained model)")
    _add_output(parser, "a directory for a SavedModel, or a .onnx or .tflite file")
    add("--format", choices=("saved_model", "onnx", "litert"), help="(from the suffix of --out)")
    add("--antennas", type=_count, help="L (that of the model's training)")
    add("--users", type=_count, help="K (that of the model's training)")
    add("--no-xla", action="store_true", help="write a SavedModel that needs no XLA")
