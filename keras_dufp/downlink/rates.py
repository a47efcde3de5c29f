"""What each user hears, and its rate.

With one antenna a user, the blocks are numbers and the formulas read as in the paper. With N
antennas they are N x N, and `a / b` stands for `b^-1 a`.
"""

from typing import NamedTuple

from keras_dufp.algebra import BlockDiagonal, Matrix
from keras_dufp.algebra.eigen import eigenvalues
from keras_dufp.algebra.entrywise import log2_1p, maximum, minimum
from keras_dufp.algebra.groups import group_sums, widened


class Reception(NamedTuple):
    own: BlockDiagonal  # h_k^H v_k
    interference: BlockDiagonal  # I_k = sum_{j != k} |h_k^H v_j|^2 + noise
    g: BlockDiagonal  # The SINR |h_k^H v_k|^2 / I_k (eq. 2); in blocks, V_k^H H_k I_k^-1 H_k^H V_k

    def rates(self, max_rate: Matrix | None = None) -> Matrix:
        """`log2 det(1 + g_k)` in bit/s/Hz, `[1, K]` (eq. 3). No stream earns over `max_rate`."""
        if max_rate is None:
            return self.g.log2_det_1p
        streams = log2_1p(eigenvalues(self.g))
        return group_sums(minimum(streams, widened(max_rate, streams.columns)), max_rate.columns)

    def stream_rates(self, max_rate: Matrix | None = None) -> Matrix:
        """What each column of V adds to its user's earlier ones, `[1, K N]`."""
        rates = log2_1p(maximum((1 + self.g).root.diagonal.abs2 - 1, 0))
        return minimum(rates, widened(max_rate, rates.columns)) if max_rate else rates


def reception(own: BlockDiagonal, others: BlockDiagonal, noise: Matrix | float) -> Reception:
    """From the two parts that `algebra.split` makes of `H^H V`, and a noise of `[1, K]`."""
    interference = others + noise
    return Reception(own, interference, interference.inverse_form(own))
