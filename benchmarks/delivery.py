"""The bits that a 5G link delivers, by Sionna's tables of block errors."""

import numpy as np
from sionna.phy.nr.utils import decode_mcs_index
from sionna.sys import EESM, PHYAbstraction

_SCHEMES = np.arange(28, dtype="int32")
_TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # The downlink, up to 256-QAM
_ELEMENTS_PER_BAND = 144


def sinrs(H: np.ndarray, V: np.ndarray, noise: float) -> np.ndarray:
    """`[n, F, K]`, for users of one antenna."""
    power = abs(H.conj().swapaxes(-2, -1).astype(complex) @ V) ** 2
    signal = np.einsum("...kk->...k", power)
    return signal / (power.sum(-1) - signal + noise)


def delivered(H: np.ndarray, V: np.ndarray, noise: float) -> np.ndarray:
    """Each user's bit/s/Hz, `[n, K]`, with the one scheme that is best for all its bands."""
    is_served = V.any(2)
    sinr = (np.maximum(sinrs(H, V, noise), 1e-9) * is_served).astype("float32")
    # The schemes are a first batch axis.
    schemes = _SCHEMES[:, None, None] + np.zeros_like(is_served[:, 0], "int32")
    each = np.broadcast_to(
        sinr[:, None, :, :, None], (len(_SCHEMES), len(H), 1, *sinr.shape[1:], 1)
    )
    elements = (is_served.sum(1) * _ELEMENTS_PER_BAND + 0 * schemes).astype("int32")
    lost = PHYAbstraction()(
        schemes,
        sinr_eff=EESM()(each, mcs_index=schemes, **_TABLE),
        num_allocated_re=elements,
        check_mcs_index_validity=False,
        **_TABLE,
    )[3]
    order, code_rate = (np.asarray(x, float) for x in decode_mcs_index(schemes, 2, is_pusch=False))
    arrives = np.clip(1 - np.nan_to_num(lost, nan=1), 0, 1)
    return (order * code_rate * arrives).max(0) * is_served.mean(1)
