"""The amplitudes of the dual uplink, which converge in far fewer iterations than those of WMMSE.

WMMSE sends `A^-1 F R^H`, with `F = H u` and `R R^H = 1 + g`. The columns of `A^-1 F` are also the
MMSE receivers of an uplink in which the users send `u`, and its errors are `1 - F_k^H A^-1 F_k`.
Taking the amplitudes from those errors in place of the downlink's gives the same fixed points.
The idea is that of the dual link algorithm (Li, You, Chen, Liu and Liu 2015).
"""

from keras_dufp.algebra import BlockDiagonal

# Over this SINR the uplink's errors are lost in rounding, and the amplitudes become WMMSE's.
_GREATEST_SINR = 1e4
# By this factor at most, a stream's power grows in one iteration.
_GREATEST_GAIN = 50.0


def correction(g: BlockDiagonal, gains: BlockDiagonal) -> BlockDiagonal:
    """T in `V = A^-1 F R^H T^H`, for `gains = F_k^H A^-1 F_k`. It is 1 at a stationary point."""
    R = (1 + g).root
    surplus = g - R @ gains @ R.adjoint
    trust = 1 / (1 + g.diagonal / _GREATEST_SINR)
    errors = 1 + surplus.scaled(trust).adjoint.scaled(trust)
    return errors.bounded_inverse_root(1 / _GREATEST_GAIN)
