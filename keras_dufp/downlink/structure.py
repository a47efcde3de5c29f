"""What kind of problem some keywords describe. Solvers and weights are chosen by this alone."""

from typing import NamedTuple

from keras_dufp.downlink.parameters import (
    CARRIER,
    LIMITS,
    Keywords,
    has_common_stream,
    sites_of,
    user_antennas_of,
)

_CARRIER_ENTRIES = (*CARRIER, "stream_limit")


class Structure(NamedTuple):
    """The defaults are those of the paper's cell."""

    user_antennas: int = 1
    has_one_limit: bool = True  # For all antennas together
    has_isotropic_errors: bool = True
    has_serving: bool = False
    is_exclusive: bool = False  # Whether it is known that no user has two sites
    is_carrier: bool = False  # With `total_streams` or `max_rate`, one band is a carrier too
    has_probes: bool = False
    has_common_stream: bool = False

    @property
    def is_textbook(self) -> bool:
        """Whether it is the paper's cell, where the best V lies in the span of the channels."""
        return self == Structure()


def structure_of(problem: Keywords) -> Structure:
    """It needs no channel, so a model knows its kind when it is made."""
    limits = [name for name in LIMITS if name in problem]
    is_one_site = limits == ["site_power"] and sites_of(problem) == 1
    return Structure(
        user_antennas=user_antennas_of(problem),
        has_one_limit=is_one_site or limits in ([], ["power"]),
        has_isotropic_errors=problem.keys().isdisjoint(["error_covariance", "error_profile"]),
        has_serving="serving" in problem,
        is_exclusive=problem.get("is_exclusive", False),
        is_carrier=not problem.keys().isdisjoint(_CARRIER_ENTRIES),
        has_probes="probes" in problem,
        has_common_stream=has_common_stream(problem),
    )
