"""The keywords that describe a downlink: one row each, which drives all that takes them.

A caller's problem is a mapping of `channel` and any of these. The command's parser reads this file
without the package, so it imports nothing heavy.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

Keywords = Mapping[str, Any]


class Parameter(NamedTuple):
    """
    Attributes:
        scope: The paper's cell, real cells, carriers or the user's own problem. Internal rows are
            forms of other rows.
        check: What a value must be.
        axes: Those after the batch axes, for L antennas, K users of N antennas, S sites, P
            probes, B bands in a group, and O numbers in an own objective. None for a setting,
            which is fixed when a model is traced.
        meaning: For the flag's help.
        default: It holds unless one of `replaced_by` is given.
        padding: The value for a user or a band that only fills up; by default that of the last.
        binds_precoder: Whether it limits V, so that a group of bands takes its least value.
    """

    scope: Literal["paper", "cell", "carrier", "goal", "internal"]
    check: Literal[
        "positive", "non-negative", "bound", "real", "covariance", "hermitian", "mask",
        "count", "counts", "flag", "objective",
    ]  # fmt: skip
    axes: str | None
    meaning: str = ""
    default: float | None = None
    replaced_by: tuple[str, ...] = ()
    padding: float | None = None
    binds_precoder: bool = False

    @property
    def is_complex(self) -> bool:
        return self.check in ("covariance", "hermitian")


LIMITS = ("power", "antenna_power", "site_power")
ERRORS = ("error_variance", "error_covariance")
FLOORS = ("min_rate", "probe_floor")
NAMED_OBJECTIVES = ("sum", "proportional_fair", "max_min", "least_power", "energy_efficiency")
# A state has only tensors, so it names its objective in a key that begins so.
OBJECTIVE_KEY = "maximise_"

# fmt: off
TABLE = {
    "power": Parameter(
        "paper", "positive", "", "the total power limit", 10.0, LIMITS, binds_precoder=True),
    "noise": Parameter(
        "paper", "positive", "K", "the noise power", 1.0),
    "error_variance": Parameter(
        "paper", "non-negative", "K", "of each channel entry", 0.05, ERRORS),
    "weights": Parameter(
        "paper", "non-negative", "K", "of the users' rates", 1.0, padding=0.0),
    "error_covariance": Parameter(
        "cell", "covariance", "KLL", "of each user's errors, [K, L, L]"),
    "antenna_power": Parameter(
        "cell", "positive", "L", "a limit for each antenna", binds_precoder=True),
    "site_power": Parameter(
        "cell", "positive", "S", "a limit for each site", binds_precoder=True),
    "serving": Parameter(
        "cell", "mask", "SK", "which site may send to which user, [S, K]", binds_precoder=True),
    "user_antennas": Parameter(
        "cell", "count", None, "of each user (the layout's Nr, or 1)"),
    "streams": Parameter(
        "cell", "counts", None, "at most this many for a user (N)"),
    "bands_per_precoder": Parameter(
        "carrier", "count", None, "solve whole carriers, with one precoder for so many bands"),
    "total_streams": Parameter(
        "carrier", "count", None, "at most this many streams in a band"),
    "max_rate": Parameter(
        "carrier", "bound", "K", "of a stream on a band, in bit/s/Hz"),
    "objective": Parameter(
        "goal", "objective", None, "what is maximised (sum)"),
    "circuit_power": Parameter(
        "goal", "positive", "", "for energy_efficiency: the power spent beside the beams"),
    "min_rate": Parameter(
        "goal", "non-negative", "K", "a floor on each user's outage rate, in bit/s/Hz"),
    "demand": Parameter(
        "goal", "bound", "K", "a user's rate counts only up to this"),
    "probes": Parameter(
        "goal", "hermitian", "PLL", "Hermitian Q, [P, L, L], which read tr(V^H Q V)"),
    "probe_floor": Parameter(
        "goal", "non-negative", "P", "a floor on each reading"),
    "probe_cap": Parameter(
        "goal", "bound", "P", "a cap on each reading"),
    "common_stream": Parameter(
        "goal", "flag", None, "add a last stream that all users decode first"),
    # The constants and variables that an own objective reads.
    "objective_values": Parameter("internal", "real", "O"),
    # The diagonals of diagonal covariances.
    "error_profile": Parameter("internal", "non-negative", "KL"),
    # The settings as a state holds them, which has only tensors.
    "stream_mask": Parameter("internal", "mask", "KN", binds_precoder=True),
    "group_mask": Parameter("internal", "mask", "B"),
    "stream_limit": Parameter("internal", "positive", "", binds_precoder=True),
    "common_mask": Parameter("internal", "mask", ""),
}
# fmt: on

AXES = {name: row.axes for name, row in TABLE.items() if row.axes is not None}
KEYWORDS = tuple(name for name, row in TABLE.items() if row.scope != "internal")
PARAMETERS = tuple(name for name in KEYWORDS if TABLE[name].scope == "paper")
CARRIER = tuple(name for name in KEYWORDS if TABLE[name].scope == "carrier")
GOAL = tuple(name for name in KEYWORDS if TABLE[name].scope == "goal")
# All that the paper's cell lacks: the arrays, and the settings.
CELL = tuple(name for name in KEYWORDS if name not in PARAMETERS)
CELL_ARRAYS = tuple(name for name in CELL if name in AXES)
CELL_SIZES = tuple(name for name in CELL if name not in AXES)


def matrix_size(problem: Keywords) -> tuple[int, int]:
    """L and K N."""
    return tuple(problem["channel"].shape[-2:])


def user_antennas_of(problem: Keywords) -> int:
    return _length(problem, "stream_mask", -1) or problem.get("user_antennas", 1)


def group_size_of(problem: Keywords) -> int | None:
    """`bands_per_precoder`, or None if the channel has no axis of bands."""
    return _length(problem, "group_mask", -1) or problem.get("bands_per_precoder")


def sites_of(problem: Keywords) -> int:
    return max(_length(problem, "site_power", -1), _length(problem, "serving", -2), 1)


def objective_of(problem: Keywords) -> Any:
    named = (x.removeprefix(OBJECTIVE_KEY) for x in problem if x.startswith(OBJECTIVE_KEY))
    return problem.get("objective") or next(named, "sum")


def has_common_stream(problem: Keywords) -> bool:
    return "common_mask" in problem or bool(problem.get("common_stream"))


def has_floors(problem: Keywords) -> bool:
    return not problem.keys().isdisjoint(FLOORS)


def needs_prices(problem: Keywords) -> bool:
    """Whether the rates are worth anything but their weights."""
    terms = ("min_rate", "demand", "probes", "max_rate")
    is_plain = objective_of(problem) == "sum" and not has_common_stream(problem)
    return not (is_plain and problem.keys().isdisjoint(terms))


def beamformer_shape(problem: Keywords) -> tuple:
    *rest, columns = problem["channel"].shape
    return (*rest, columns and columns + has_common_stream(problem))


def stream_count(problem: Keywords) -> int:
    """The sum of all users' `streams`."""
    size = user_antennas_of(problem)
    streams = problem.get("streams", size)
    return sum(streams) if isinstance(streams, tuple) else matrix_size(problem)[1] // size * streams


def rank_of(problem: Keywords) -> int:
    """How many of the channel's last axes belong to one problem: `[L, K N]` or `[F, L, K N]`."""
    return 3 if group_size_of(problem) else 2


def trailing_shape(name: str, problem: Keywords) -> tuple[int, ...]:
    """The lengths of a parameter's `axes`."""
    (antennas, columns), size = matrix_size(problem), user_antennas_of(problem)
    sizes = {"L": antennas, "K": columns and columns // size, "N": size, "S": sites_of(problem)}
    sizes["B"] = group_size_of(problem) or 1
    sizes["P"] = max(_length(problem, "probes", -3), 1)
    sizes["O"] = _length(problem, "objective_values", -1)
    return tuple(sizes[axis] for axis in AXES[name])


def full_shape(name: str, problem: Keywords) -> tuple:
    """The shape that an entry of a problem broadcasts to."""
    shape = tuple(problem["channel"].shape)
    return (*shape[:-2], *trailing_shape(name, problem)) if name in AXES else shape


def _length(problem: Keywords, name: str, axis: int) -> int:
    shape = tuple(problem[name].shape) if name in problem else ()
    return shape[axis] if len(shape) >= -axis else 0
