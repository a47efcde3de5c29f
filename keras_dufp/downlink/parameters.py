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
            probes, and O numbers in an own objective. None for a setting, which is fixed when a
            model is traced.
        meaning: For the reference, and for the flag's help.
        form_of: Rows that are forms of one thing take each other's place.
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
    form_of: str | None = None
    padding: float | None = None
    binds_precoder: bool = False

    @property
    def is_complex(self) -> bool:
        return self.check in ("covariance", "hermitian")


# fmt: off
TABLE = {
    "power": Parameter(
        "paper", "positive", "",
        "The total power limit. By default 10, or none if antennas or sites have limits.",
        binds_precoder=True),
    "noise": Parameter(
        "paper", "positive", "K", "The noise power; 1 by default."),
    "error_variance": Parameter(
        "paper", "non-negative", "K",
        "In place of `nmse`: the variance of each entry of a user's error, in the units of "
        "`|h|^2`. It is 0 for exact channels.", "error"),
    "nmse": Parameter(
        "paper", "non-negative", "K",
        "A user's error variance as a share of its own gain, which is the mean of `|h|^2` over its "
        "entries, and over a carrier's bands that are not null; 0.05 by default.", "error"),
    "weights": Parameter(
        "paper", "non-negative", "K", "Of the users' rates; 1 by default.", padding=0.0),
    "error_covariance": Parameter(
        "cell", "covariance", "KLL",
        "In place of `nmse`: the covariance of the error in each of a user's columns, Hermitian "
        "and positive semidefinite. A user whose channel is zero is known by this alone.", "error"),
    "antenna_power": Parameter(
        "cell", "positive", "L", "A limit for each antenna.", binds_precoder=True),
    "site_power": Parameter(
        "cell", "positive", "S", "A limit for each of S equal, neighbouring groups of antennas.",
        binds_precoder=True),
    "serving": Parameter(
        "cell", "mask", "SK", "Whether a site may send to a user; boolean.", "serving",
        binds_precoder=True),
    "user_antennas": Parameter(
        "cell", "count", None, "N, the number of each user's antennas; 1 by default."),
    "streams": Parameter(
        "cell", "counts", None,
        "At most this many for a user, whose other columns of V are 0: one number, or one for each "
        "user. N by default."),
    "bands_per_precoder": Parameter(
        "carrier", "count", None,
        "Makes H a carrier, `[..., F, L, K N]`, on which each group of so many neighbouring bands "
        "shares one precoder; the last group may be shorter. The objective is taken of the users' "
        "mean rates over the bands. The other keywords' `...` ends in F."),
    "total_streams": Parameter(
        "carrier", "count", None, "At most this many columns of V are not 0 in any band."),
    "max_rate": Parameter(
        "carrier", "bound", "K",
        "The most that a stream earns on a band, in bit/s/Hz. With `bands_per_precoder` it is 7.4 "
        "by default, as for 256-QAM. `inf` is none."),
    "objective": Parameter(
        "goal", "objective", None,
        '`"sum"` by default, which may give a weak user nothing; `"proportional_fair"`, the '
        """weighted sum of the rates' logarithms; `"max_min"`, the least `rate_k / w_k`; """
        '`"least_power"`; or `"energy_efficiency"`, which is WSR / (power used + `circuit_power`).'
        ),
    "circuit_power": Parameter(
        "goal", "positive", "", 'For `"energy_efficiency"`: the power spent beside the beams.'),
    "min_rate": Parameter(
        "goal", "non-negative", "K",
        "A floor on each user's own `gamma` quantile, in bit/s/Hz. 0 is none."),
    "demand": Parameter(
        "goal", "bound", "K", "A user's rate counts only up to this. `inf` is none."),
    "probes": Parameter(
        "goal", "hermitian", "PLL", "Hermitian matrices Q, whose readings are `tr(V^H Q V)`."),
    "probe_floor": Parameter(
        "goal", "non-negative", "P", "A floor on each reading, in each band. 0 is none."),
    "probe_cap": Parameter(
        "goal", "bound", "P", "A cap on each reading, in each band. `inf` is none."),
    "common_stream": Parameter(
        "goal", "flag", None,
        "Whether V has one more column, the last, which all users decode first and take away. It "
        "is for one band and users of one antenna, without `serving` and `total_streams`."),
    # The constants and variables that an own objective reads.
    "objective_values": Parameter("internal", "real", "O"),
    # The diagonals of diagonal covariances.
    "error_profile": Parameter("internal", "non-negative", "KL", form_of="error"),
    # Whether it is known that no user has two sites.
    "is_exclusive": Parameter("internal", "flag", None, form_of="serving"),
    # `streams` and `total_streams` as arrays.
    "stream_mask": Parameter("internal", "mask", "KN", binds_precoder=True),
    "stream_limit": Parameter("internal", "positive", "", binds_precoder=True),
}
# fmt: on

AXES = {name: row.axes for name, row in TABLE.items() if row.axes is not None}
KEYWORDS = tuple(name for name, row in TABLE.items() if row.scope != "internal")
PARAMETERS = tuple(name for name in KEYWORDS if TABLE[name].scope == "paper")
CARRIER = tuple(name for name in KEYWORDS if TABLE[name].scope == "carrier")
GOAL = tuple(name for name in KEYWORDS if TABLE[name].scope == "goal")
ERRORS = tuple(name for name in KEYWORDS if TABLE[name].form_of == "error")
# All that the paper's cell lacks.
CELL = tuple(name for name in KEYWORDS if name not in PARAMETERS)
LIMITS = ("power", "antenna_power", "site_power")
FLOORS = ("min_rate", "probe_floor")
NAMED_OBJECTIVES = ("sum", "proportional_fair", "max_min", "least_power", "energy_efficiency")


def matrix_size(problem: Keywords) -> tuple[int, int]:
    """L and K N."""
    return tuple(problem["channel"].shape[-2:])


def user_antennas_of(problem: Keywords) -> int:
    return _length(problem, "stream_mask", -1) or problem.get("user_antennas", 1)


def group_size_of(problem: Keywords) -> int | None:
    """None if the channel has no axis of bands."""
    return problem.get("bands_per_precoder")


def sites_of(problem: Keywords) -> int:
    return max(_length(problem, "site_power", -1), _length(problem, "serving", -2), 1)


def objective_of(problem: Keywords) -> Any:
    return problem.get("objective", "sum")


def has_common_stream(problem: Keywords) -> bool:
    return bool(problem.get("common_stream"))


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
