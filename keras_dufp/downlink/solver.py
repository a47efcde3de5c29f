"""What `beamform` does for an objective, an effort and a quantile."""

from typing import NamedTuple

from keras_dufp.algebra import Matrix
from keras_dufp.downlink import adaptive, errors, fairness, outage, selection, starts, steered
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.network import Network
from keras_dufp.downlink.wmmse import made_to_fit

EFFORTS = ("fast", "default", "best")
TRAINED_GAMMA = 0.05

_FAIR_ITERATIONS = {None: 10, "fast": 3, "default": 10, "best": 100}
_TRIES = 9


class Goal(NamedTuple):
    """With no `effort`, the layers run as they are."""

    objective: str = "sum"
    effort: str | None = None
    gamma: float = TRAINED_GAMMA


def caution(gamma: float) -> float:
    """The factor on the errors that makes layers trained for the 5 % quantile suit another."""
    return 1.25 ** (outage.depth(gamma) - outage.depth(TRAINED_GAMMA))


def solve(link: Link, networks: Network, goal: Goal) -> Matrix:
    """Improve `link.V`, or with none, start from error-aware RZF."""

    def cautious(link: Link) -> Link:
        return link if goal.gamma == TRAINED_GAMMA else errors.scaled(link, caution(goal.gamma))

    def started(link: Link) -> Link:
        return link._replace(V=link.V or starts.rzf(link))

    if goal.objective != "sum":
        rounds = _FAIR_ITERATIONS[goal.effort] * (1 if link.has_one_limit else 2)
        return fairness.refine(started(cautious(link)), goal.objective, rounds)
    selects = goal.effort in ("default", "best")

    def refine(link: Link) -> Matrix:
        link = cautious(link)
        if link.is_textbook:
            return adaptive.refine(link, networks, selects)
        link = link.with_unit_weights()
        link = selection.without_twins(link) if selects else link
        return made_to_fit(link, steered.refine(started(link), networks))

    if goal.effort == "best":
        return selection.searched(link, refine, _TRIES, goal.gamma)
    return refine(link)
