"""The keywords of a baseline that is made for one objective."""

from collections.abc import Collection
from typing import Any

from keras_dufp.arguments.problems import check_problem, with_defaults
from keras_dufp.downlink.parameters import KEYWORDS, Keywords


def problem_for(
    objective: str, H: Any, keywords: Keywords, honoured: Collection[str]
) -> dict[str, Any]:
    """The checked problem. The caller may name the objective too, as for `beamform`."""
    given = {name: x for name, x in keywords.items() if name != "common_stream" or x is not False}
    if given.pop("objective", None) not in (None, objective):
        raise ValueError(f"This baseline cannot honour an `objective` other than {objective!r}.")
    for name in KEYWORDS:
        if name not in honoured and given.get(name) is not None:
            raise ValueError(f"This baseline cannot honour `{name}`. `beamform` can.")
    return check_problem(H, with_defaults(given | {"objective": objective}, error_variance=0.0))
