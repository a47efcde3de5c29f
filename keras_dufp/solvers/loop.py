"""WMMSE's iteration, which the trained rule of real cells and the baselines share."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import tensorflow as tf

from keras_dufp.algebra import BlockDiagonal, Matrix
from keras_dufp.algebra.entrywise import over
from keras_dufp.algebra.loops import repeat
from keras_dufp.downlink import fp, multipliers
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.limits import filled, project
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.multipliers import Multipliers
from keras_dufp.downlink.quadratic import maximiser
from keras_dufp.downlink.rates import Reception

State = TypeVar("State")
Memory = TypeVar("Memory")


class Rule(ABC, Generic[State]):
    """How to get from one state to the next, on one batch of problems."""

    def __init__(self, link: Link) -> None:
        self.link = link

    @abstractmethod
    def start(self, V: Matrix) -> State: ...

    @abstractmethod
    def iterate(self, index: tf.Tensor, at: State) -> State: ...

    @abstractmethod
    def finish(self, at: State) -> Matrix:
        """A beamformer within the limits."""

    def run(self, at: State, iterations: int | tf.Tensor) -> State:
        return repeat(iterations, self.iterate, at)

    def solve(self, V: Matrix, iterations: int | tf.Tensor) -> Matrix:
        return self.finish(self.run(self.start(V), iterations))


class Iterate(NamedTuple, Generic[Memory]):
    V: Matrix
    multipliers: Multipliers
    memory: Memory  # The rule's own


class Surrogate(NamedTuple):
    """The FP quadratic that touches the objective at an iterate."""

    stray: Matrix
    heard: Reception
    u: BlockDiagonal
    amplitudes: BlockDiagonal


class Wmmse(Rule[Iterate[Memory]]):
    """Error-aware WMMSE (Shi et al. 2011). Other rules replace single parts of its iteration."""

    def iterate(self, index: tf.Tensor, at: Iterate[Memory]) -> Iterate[Memory]:
        surrogate = self.surrogate(at)
        proposal = self.maximise(surrogate, at)
        return self.step(index, at, self.meet_limits(proposal), surrogate)

    def surrogate(self, at: Iterate[Memory]) -> Surrogate:
        stray = stray_power(self.link, at.V)
        heard = fp.receive(self.link, at.V, self.noise(at, stray))
        return Surrogate(stray, heard, *self.factors(heard, self.link.weights))

    def noise(self, at: Iterate[Memory], stray: Matrix) -> Matrix:
        return 1 + stray

    def factors(self, heard: Reception, weights: Matrix) -> tuple[BlockDiagonal, BlockDiagonal]:
        if self.link.max_rate is not None:
            return fp.capped_factors(heard, weights, self.link.max_rate)
        return fp.receivers(heard, weights), fp.amplitudes(heard.g, weights)

    def maximise(self, surrogate: Surrogate, at: Iterate[Memory]) -> Iterate[Memory]:
        D = multipliers.ridge(self.link, surrogate.u.gram.trace, at.multipliers)
        return at._replace(V=maximiser(self.link, surrogate.u, D, surrogate.amplitudes))

    def meet_limits(self, at: Iterate[Memory]) -> Iterate[Memory]:
        V, updated = multipliers.meet_limits(self.link, at.V, at.multipliers)
        return at._replace(V=V, multipliers=updated)

    def step(
        self, index: tf.Tensor, at: Iterate[Memory], proposal: Iterate[Memory], surrogate: Surrogate
    ) -> Iterate[Memory]:
        return proposal

    def first_iterate(self, V: Matrix, memory: Memory) -> Iterate[Memory]:
        return Iterate(V, multipliers.uniform(self.link), memory)

    def finish(self, at: Iterate[Memory]) -> Matrix:
        return made_to_fit(self.link, at.V)


def made_to_fit(link: Link, V: Matrix) -> Matrix:
    """The better of two ways into the limits: scaling all of V, or only the parts that are over."""
    if link.structure.has_one_limit:
        return filled(link, V)

    def error_aware_wsr(V: Matrix) -> Matrix:
        rates = fp.receive(link, V, 1 + stray_power(link, V)).rates(link.max_rate)
        return link.bands.sums(rates.dot(link.weights))

    whole, parts = filled(link, V, by_site=False), project(link, V)
    better = over(error_aware_wsr(whole) - error_aware_wsr(parts), 0)
    return whole * better + parts * (1 - better)
