"""The solver: the general rule, with the trained rules as its fast path for the sum rate.

For the sum rate, simple answers stay candidates whichever runs.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import zeros_like
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import errors, outage
from keras_dufp.downlink.link import Goal, Link
from keras_dufp.downlink.objectives import SUMS
from keras_dufp.downlink.statistical import at_outage
from keras_dufp.solvers import general, search, simple, starts
from keras_dufp.solvers.learned_dual_link import LearnedDualLink
from keras_dufp.solvers.learned_gram import LearnedGram
from keras_dufp.solvers.network import Network
from keras_dufp.solvers.shipped import shipped_kernels
from keras_dufp.solvers.simple import Candidate

EFFORTS = ("fast", "default", "best")
TRAINED_GAMMA = 0.05

# The errors grow by this factor for each standard deviation that the quantile lies deeper.
_CAUTION = 1.25
# With so many antennas for so many users, the first layers earn under 0.1 % on 3GPP's channels.
# With half of those antennas they earn up to 0.6 %. Idle users fill up to the same multiple.
_AMPLE_ANTENNAS, _FOR_USERS = 64, 8
# With so many, a start is often nearly as good as the layers can make it.
_ROOMY_ANTENNAS = 32


class Effort(NamedTuple):
    """With no `effort`, a network's layers run as they are, and no simple answer competes."""

    effort: str | None = None
    gamma: float = TRAINED_GAMMA
    skips_layers: bool = False


def needed_layers(layers: int, antennas: int, users: int) -> int:
    """In the paper's cell. With ample antennas, just over half of them."""
    return layers // 2 + 1 if users <= antennas // _AMPLE_ANTENNAS * _FOR_USERS else layers


def solve(link: Link, network: Network, how: Effort, V: Matrix | None = None) -> Matrix:
    """Improve V, or with none, start anew. `network` is for the plain sum rate on one band."""
    link = at_outage(link, how.gamma)
    if link.has_goal or link.structure.is_carrier:
        candidates = _of_general_rule(link, how, V)
    elif how.effort and not link.structure.is_textbook:
        candidates = [Candidate(_trained(link, network, how, V))]
    else:
        return _trained(link, network, how, V)
    return simple.best_of(link, candidates + _others(link, how), how.gamma)


def shipped_network(link: Link, how: Effort) -> Network:
    kernels = shipped_kernels(link.structure.is_textbook, how.effort == "fast")
    return Network(*(tf.constant(kernels[x], link.H.dtype) for x in Network._fields))


def _of_general_rule(link: Link, how: Effort, V: Matrix | None) -> list[Candidate]:
    def run(link: Link, V: Matrix | None) -> tuple[Matrix, Matrix | None]:
        is_bent = link.goal.min_rate or link.goal.demand
        if link.goal.objective in SUMS and not is_bent and how.effort != "fast":
            link = search.without_duplicates(link)
        V, duals = general.solve(link, how.effort or "default", how.gamma, V)
        return V, duals.extras

    found, extras = run(link, V)
    if link.goal.min_rate and link.total_streams and link.bands.groups > 1:
        # Floors make prices leap, which misleads the selection. A fair schedule is a safer start.
        fair = link._replace(goal=Goal("proportional_fair", probes=link.goal.probes))
        return [Candidate(found), Candidate(run(link, run(fair, None)[0])[0], 0)]
    if not (link.structure.has_common_stream and extras):
        return [Candidate(found)]
    candidates = [Candidate(found, shares=extras[:, extras.columns - link.users :])]
    if link.goal != Goal():
        private, _ = run(_without_common_stream(link), None)
        candidates.append(Candidate(beside([private, zeros_like(private[:, :1])]), 0))
    return candidates


def _without_common_stream(link: Link) -> Link:
    return link._replace(structure=link.structure._replace(has_common_stream=False))


def _others(link: Link, how: Effort) -> list[Candidate]:
    """The simple answers, and what the trained rules make of the problem without its terms."""
    if link.goal.objective != "sum":
        return []
    structure = link.structure._replace(has_probes=False, has_common_stream=False, is_carrier=False)
    plain = link._replace(goal=Goal(), max_rate=None, total_streams=None, structure=structure)
    found = [simple.single_user(plain)]
    if link.max_rate or link.goal.demand:
        found.append(starts.for_all_users(plain))
    if link.error_covariance is not None:
        found.append(simple.statistical_beams(plain))
    if link.bands.length == 1 and (link.has_goal or link.structure.is_carrier):
        effort = how._replace(effort="fast" if how.effort == "fast" else "default")
        found.insert(0, _trained(plain, shipped_network(plain, how), effort, None).like(link.H))
    return [Candidate(simple.fitted(link, V)) for V in found]


def _trained(link: Link, network: Network, how: Effort, V: Matrix | None) -> Matrix:
    selects = how.effort in ("default", "best")
    if how.skips_layers and link.structure.is_textbook:
        network = network.last(needed_layers(network.layers, link.H.rows, link.users))
    is_roomy = link.users <= link.H.rows // _ROOMY_ANTENNAS * _FOR_USERS
    may_stop = is_roomy and how.effort and how.skips_layers and network.layers > 2

    def refine(link: Link) -> Matrix:
        cautious = _cautious(link, how.gamma)
        if link.structure.is_textbook:
            rule = LearnedGram(cautious, network, selects)
            first = rule.start(V) if V else rule.start_from_rzf()
            end = rule.run_as_needed(first) if may_stop else rule.run(first, network.layers)
            return rule.finish(rule.or_one_user(end, link, how.gamma) if how.effort else end)
        link = cautious.with_unit_weights()
        link = search.without_duplicates(link) if selects else link
        return LearnedDualLink(link, network).solve(V or starts.rzf(link), network.layers)

    return search.searched(link, refine, how.gamma) if how.effort == "best" else refine(link)


def _cautious(link: Link, gamma: float) -> Link:
    """With the errors that make layers trained for the 5 % quantile suit another."""
    deeper = outage.depth(gamma) - outage.depth(TRAINED_GAMMA)
    return errors.scaled(link, _CAUTION**deeper) if deeper else link
