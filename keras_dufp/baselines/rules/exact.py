"""The textbook forms of WMMSE and FP, which find the multipliers anew in each iteration."""

import tensorflow as tf

from keras_dufp.algebra import BlockDiagonal, Matrix
from keras_dufp.algebra.loops import fused, repeat
from keras_dufp.algebra.span import dense
from keras_dufp.algebra.spectral import limited_solve
from keras_dufp.downlink import fp
from keras_dufp.downlink.errors import error_load
from keras_dufp.downlink.limits import project
from keras_dufp.downlink.rates import Reception
from keras_dufp.solvers.loop import Iterate, Surrogate, Wmmse

# With fewer, the multipliers of many limits lag behind the beams.
_MULTIPLIER_UPDATES = 4


class PlainWmmse(Wmmse[None]):
    """For any limits: a few solves in each iteration move the multipliers towards their values."""

    def start(self, V: Matrix) -> Iterate[None]:
        return self.first_iterate(V, None)

    def maximise(self, surrogate: Surrogate, at: Iterate[None]) -> Iterate[None]:
        solve = super().maximise
        if not self.link.structure.has_one_limit:
            at = repeat(
                _MULTIPLIER_UPDATES - 1, lambda _, x: self.meet_limits(solve(surrogate, x)), at
            )
        return solve(surrogate, at)


class ExactFp(PlainWmmse):
    """The paper's cell: `V = (A + nu I)^-1 B` with the least nu within the limit (eq. 12, 13)."""

    def iterate(self, index: tf.Tensor, at: Iterate[None]) -> Iterate[None]:
        def system() -> tuple[Matrix, BlockDiagonal, Matrix]:
            *_, u, amplitudes = self.surrogate(at)
            return self.link.H @ u, amplitudes.adjoint, error_load(self.link, u.gram.trace)

        return at._replace(V=limited_solve(system))

    def finish(self, at: Iterate[None]) -> Matrix:
        return fused(lambda: project(self.link, dense(at.V)))


class ExactWmmse(ExactFp):
    def factors(self, heard: Reception, weights: Matrix) -> tuple[BlockDiagonal, BlockDiagonal]:
        """The MMSE receiver, times the root of its weight `w_k / MSE_k`."""
        amplitudes = fp.amplitudes(heard.g, weights)
        return (heard.own.gram + heard.interference).solve(heard.own) @ amplitudes, amplitudes
