"""The problem of a baseline, which by default takes the channels to be exact."""

from collections.abc import Collection
from typing import Any

from keras_dufp.arguments.keywords import DEFAULTS, EXACT, merged
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import GOAL, KEYWORDS, Keywords

_DEFAULTS = merged(DEFAULTS, EXACT)
_OF_SUM_RATE = tuple(name for name in KEYWORDS if name not in GOAL)


def problem_for(
    H: Any, keywords: Keywords, honoured: Collection[str] = _OF_SUM_RATE, objective: str = "sum"
) -> Problem:
    """The caller may name the baseline's `objective` too, as for `beamform`."""
    given = {name: x for name, x in merged(keywords).items() if name != "common_stream" or x}
    if given.pop("objective", objective) != objective:
        raise ValueError(f"This baseline cannot honour `objective`, unless it is {objective!r}.")
    for name in KEYWORDS:
        if name in given and name not in honoured:
            raise ValueError(f"This baseline cannot honour `{name}`. `beamform` can.")
    return Problem.of(H, given | {"objective": objective}, defaults=_DEFAULTS)
