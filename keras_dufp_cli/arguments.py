"""The commands and their flags. Nothing heavy is imported here."""

import argparse
from importlib import metadata
from typing import Any, NoReturn

from keras_dufp_cli import values
from keras_dufp_cli.link_flags import add_link
from keras_dufp_cli.recipes import RECIPES
from keras_dufp_cli.values import count, list_of, non_negative, positive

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
    "extrapolated-wmmse",
    "greedy-wmmse",
    "block-diagonalisation",
    "least-leakage",
    "greedy-scheduler",
)
DEFAULT_NMSE_DB = -13.0
DEFAULT_GROUPS = 1000
DEFAULT_ITERATIONS = 100


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"keras-dufp: error: {message} (see {self.prog} --help)\n")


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
        ("predict", _add_predict, "Predict the next channel and its errors from soundings."),
        ("export", _add_export, "Write a model as a SavedModel, ONNX, LiteRT or C."),
    ):
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser


def _add_file(parser: argparse.ArgumentParser, title: str) -> None:
    add = parser.add_argument_group(title).add_argument
    add("file", help=".npy, .npz, .mat, HDF5, text or CSV")
    add(
        "--layout",
        required=True,
        help="paper ([..., L, K], y = H^H V x), sionna ([..., K, L], y = H V x), matlab "
        "([K, L, ...], y = H V x), sionna-ofdm (Sionna's seven axes), or axes and a signal model, "
        "as in Nr,L,K,n:plain. Axes are L, K, Nr (a user's antennas), S (sites), n and ... "
        "(batch), T and F (times and bands), and ri or K*ri (real and imaginary parts)",
    )
    add("--key", help="the variable, if there are several: H, sim.H, C{2}, or A+B for two parts")
    add(
        "--parts",
        help="what a pair of real numbers is: real-imag, amplitude-radians, amplitude-degrees, "
        "db-radians or db-degrees; or real, if the channels are real",
    )
    add("--cells", help="what cell or struct elements are: channels, users, or as in sites,users")
    add("--header", type=values.whole, metavar="ROWS", help="in text, the rows of titles")
    add("--columns", help="in text, the columns of entries, from 1: 2-5, 3- or 1,4-6")
    add("--decimal", metavar="MARK", help="in text, the decimal mark if it is in doubt: . or ,")
    _add_max_bytes(add)


def _add_max_bytes(add: Any) -> None:
    add("--max-bytes", type=count, default=2**31, help="the largest array to read (2 GiB)")


def _add_user_antennas(add: Any) -> None:
    add("--user-antennas", type=count, metavar="N", help="of each user (the layout's Nr, or 1)")


def _add_aim(add: Any) -> None:
    add("--effort", choices=("fast", "default", "best"), help="of the pretrained model (default)")
    add("--gamma", type=values.probability, default=0.05, help="the outage probability (0.05)")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "channels")
    add = parser.add_argument_group(
        "pools", "Take the file's users as a pool of positions, and draw cells from it."
    ).add_argument
    add("--group-size", type=count, metavar="K", help="the users in each cell")
    add("--groups", type=count, help=f"how many cells to draw ({DEFAULT_GROUPS})")
    add("--members", metavar="FILE", help="write who is in each group as .csv")
    add("--one-cell", action="store_true", help="say that hundreds of users are no pool")

    link = parser.add_argument_group(
        "link",
        "Linear powers are in watts if dBm is used too. A,B,... gives one value for each user, "
        "antenna, site or probe; a floor of 0 and a cap or demand of inf are none. What is left "
        "out comes from --model if there is one, or is noise 1, "
        f"--nmse-db {DEFAULT_NMSE_DB:g}, weights 1 and, if there is no other limit, power 10. "
        "A flag in dBm needs a noise. With --bands-per-precoder, the bands are the layout's F, or "
        "else its last batch axis.",
    )
    add = add_link(link)
    add("--nmse-db", type=values.level, help="error variance over a user's mean gain at each site")

    add = parser.add_argument_group("robust rate").add_argument
    _add_aim(add)
    add("--draws", type=count, default=1000, help="error draws for each channel (1000)")
    add("--seed", type=values.seed, default=0, help="of the draws, the groups and training (0)")


def _add_output(parser: argparse.ArgumentParser, text: str, required: bool = True) -> None:
    parser.add_argument("--out", required=required, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_method(add: Any, text: str, **options: Any) -> None:
    add(
        "--method",
        type=lambda name: name.replace("_", "-"),
        choices=METHODS,
        metavar="METHOD",
        help=f"{', '.join(METHODS)}; {text}",
        **options,
    )


def _add_iterations(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--iterations", type=count, help=f"of each kind of WMMSE, and of FP ({DEFAULT_ITERATIONS})")
    add("--start", choices=("matched-filter", "rzf"), help="of plain WMMSE and FP (matched-filter)")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    _add_output(parser, ".npy, .npz, .mat or .h5, in the convention of --layout")
    parser.add_argument(
        "--outage-rates",
        action="store_true",
        help="also write the rate that each user misses with probability gamma",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    _add_method(add, "by default adaptive, the pretrained model", default="adaptive")
    add("--model", help="a .keras file from `keras-dufp train` or `model.save`")
    _add_iterations(parser)


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    _add_output(parser, "also write the table as .csv", required=False)
    add = parser.add_argument
    add(
        "--plot",
        metavar="FILE",
        help="draw the distributions of rates, and who is served on which band of a carrier, as "
        ".png, .pdf or .svg",
    )
    _add_method(add, "may repeat (the usual ones that suit the link)", action="append")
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
    add("--batches", type=count, default=2000, help="how many to train on (2000)")
    add("--batch-size", type=count, default=64, help="over all replicas together (64)")
    rates = ", ".join(f"{name} {recipe.learning_rate:g}" for name, recipe in RECIPES.items())
    add("--learning-rate", type=positive, help=f"at the start ({rates})")
    add("--loss", choices=("quantile", "cvar", "mean"), default="quantile", help="(quantile)")
    add("--no-injection", action="store_true", help="train on the rate of the estimate itself")
    add(
        "--holdout",
        type=values.fraction,
        default=0.1,
        help="the last share of the channels, or of a pool's positions, kept for scoring (0.1)",
    )
    add("--checkpoint", help="a .npz file of progress; the same command resumes from it")
    add("--checkpoint-every", type=count, default=200, help="batches (200)")
    add("--mirrored", action="store_true", help="train on all local GPUs")
    add = parser.add_argument_group("for --method uidufp").add_argument
    add("--layers", type=count, help="unfolded layers (6)")
    add("--pgd-steps", type=count, help="in each layer (4)")
    add("--paper-steps", action="store_true", help="the paper's steps, not preconditioned ones")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "soundings, [..., T, F, L, K] with the oldest first")
    add = parser.add_argument
    _add_user_antennas(add)
    add("--sites", type=count, metavar="S", help="equal groups of antennas (the layout's S, or 1)")
    add(
        "--times",
        type=list_of(values.finite),
        action="append",
        metavar="A,B,...",
        help="of the soundings, in any unit (0,1,2,...); give it once, or once for each user",
    )
    add("--ahead", type=non_negative, help="how long after the newest sounding (one interval)")
    add(
        "--error-floor",
        type=non_negative,
        metavar="SHARE",
        help="the error of quantised reports, as a share of their power; needed if they repeat",
    )
    _add_output(parser, ".npz, .mat or .h5, with H and error_covariance")


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", help="a .keras file (the pretrained model)")
    _add_output(parser, "a directory for a SavedModel, or a .onnx, .tflite or .c file")
    formats = ("saved_model", "onnx", "litert", "c")
    add("--format", choices=formats, help="(from the suffix of --out)")
    add("--antennas", type=count, help="L, over all sites (that of the model's training)")
    add("--users", type=count, help="K (that of the model's training)")
    add("--bands", type=count, help="F, for a model that takes carriers")
    add(
        "--shared-by-bands",
        type=lambda text: values.keyword(text).split(","),
        action="extend",
        default=[],
        metavar="NAME,...",
        help="the inputs that have one value for all bands of a carrier, such as error-covariance",
    )
    add("--no-xla", action="store_true", help="write a SavedModel in which no function needs XLA")
    add("--no-check", action="store_true", help="write it without comparing it with Keras")
    link = parser.add_argument_group(
        "for the pretrained model",
        "Each limit, floor, cap, mask, covariance or probe that is named becomes an input of the "
        "export. The values are only the defaults of a SavedModel's `serve`, so each FILE may be "
        "left out.",
    )
    add_link(link, files_are_optional=True)
    link.add_argument("--layout", help="that of the channels, if a FILE is given")
    link.add_argument("--cells", help="what a covariance's cell elements are: channels or users")
    _add_max_bytes(link.add_argument)
    _add_aim(link.add_argument)
