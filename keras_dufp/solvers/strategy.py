"""Which start, rule and selection `beamform` takes for a problem and a goal."""

from typing import NamedTuple

from keras_dufp.algebra import Matrix
from keras_dufp.downlink import errors, outage
from keras_dufp.downlink.link import Link
from keras_dufp.solvers import carrier, selection, starts
from keras_dufp.solvers.fairness import PowerControl
from keras_dufp.solvers.learned_dual_link import LearnedDualLink
from keras_dufp.solvers.learned_gram import LearnedGram
from keras_dufp.solvers.network import Network

EFFORTS = ("fast", "default", "best")
TRAINED_GAMMA = 0.05

# Several limits take twice as many.
_FAIR_ITERATIONS = {None: 10, "fast": 3, "default": 10, "best": 100}
# The errors grow by this factor for each standard deviation that the quantile lies deeper.
_CAUTION = 1.25
# With so many antennas for so many users, the first layers earn under 0.1 % on 3GPP's channels.
# With half of those antennas they earn up to 0.6 %. Idle users fill up to the same multiple.
_AMPLE_ANTENNAS, _FOR_USERS = 64, 8


class Goal(NamedTuple):
    """With no `effort`, the layers run as they are."""

    objective: str = "sum"
    effort: str | None = None
    gamma: float = TRAINED_GAMMA


def needed_layers(layers: int, antennas: int, users: int) -> int:
    """In the paper's cell. With ample antennas, just over half of them."""
    return layers // 2 + 1 if users <= antennas // _AMPLE_ANTENNAS * _FOR_USERS else layers


def solve(
    link: Link, network: Network, goal: Goal, V: Matrix | None = None, skips_layers: bool = False
) -> Matrix:
    """Improve V, or with none, start from error-aware RZF."""
    if skips_layers and link.structure.is_textbook:
        network = network.last(needed_layers(network.layers, link.H.rows, link.users))

    def refine(link: Link) -> Matrix:
        return _refine(_cautious(link, goal.gamma), network, goal, V)

    if goal.effort == "best" and goal.objective == "sum":
        return selection.searched(link, refine, goal.gamma)
    return refine(link)


def _cautious(link: Link, gamma: float) -> Link:
    """With the errors that make layers trained for the 5 % quantile suit another."""
    deeper = outage.depth(gamma) - outage.depth(TRAINED_GAMMA)
    return errors.scaled(link, _CAUTION**deeper) if deeper else link


def _refine(link: Link, network: Network, goal: Goal, V: Matrix | None) -> Matrix:
    selects = goal.effort in ("default", "best")
    if link.structure.is_carrier:
        link = link.with_unit_weights()
        joint = carrier.JointWmmse(link, goal.objective, goal.effort or "default")
        return joint.solve(V or carrier.first_beams(link), joint.iterations)
    if goal.objective != "sum":
        iterations = _FAIR_ITERATIONS[goal.effort] * (1 if link.structure.has_one_limit else 2)
        return PowerControl(link, goal.objective).solve(V or starts.rzf(link), iterations)
    if link.structure.is_textbook:
        rule = LearnedGram(link, network, selects)
        return rule.finish(rule.run(rule.start(V) if V else rule.start_from_rzf(), network.layers))
    link = link.with_unit_weights()
    link = selection.without_duplicates(link) if selects else link
    return LearnedDualLink(link, network).solve(V or starts.rzf(link), network.layers)
