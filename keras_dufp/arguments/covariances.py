"""Checks the covariances of channel errors, in one pass that also finds the diagonal ones."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra.family import ROUNDING
from keras_dufp.arguments import checks


def check_covariance(name: str, value: Any) -> tuple[np.ndarray | tf.Tensor, np.ndarray | None]:
    """The matrices, and their diagonals if they are NumPy's and have nothing else."""
    array = checks.as_array(name, value)
    if len(array.shape) < 2 or array.shape[-1] != array.shape[-2] or 0 in tuple(array.shape):
        raise ValueError(f"`{name}` must be [..., K, L, L]. Received: shape {tuple(array.shape)}")
    if (values := checks.known_value(array)) is None:
        return array, None
    checks.check_finite(name, values)
    if (profile := _real_diagonals(values)) is not None and (profile >= 0).all():
        return array, profile if values is array else None
    # Broadcast views repeat their matrices, which need only be checked once.
    once = values[tuple(slice(None if step else 1) for step in values.strides[:-2])]
    if once.ndim > 3 and len(once := once.reshape(-1, *once.shape[-3:])) > 1:
        # So do the bands of a carrier.
        once = once[np.append(True, (once[1:] != once[:-1]).any((1, 2, 3)))]
    # Blocks that stay in the cache are checked several times as fast.
    matrices = once.reshape(-1, *once.shape[-2:])
    for block in np.array_split(matrices, min(1 + once.size // 2**14, len(matrices))):
        _check_matrices(name, block)
    return array, None


def _check_matrices(name: str, given: np.ndarray) -> None:
    size = abs(np.einsum("nll->nl", given)).sum(-1, dtype=float)[:, None, None]
    if not size.all():
        size = np.where(size > 0, size, float(abs(given).max()))
    C = np.multiply(given, 1 / np.maximum(size, 1e-300), dtype=complex, order="C")
    skew = np.conjugate(C.swapaxes(1, 2), order="C")
    skew -= C
    if not np.vdot(skew, skew).real <= ROUNDING**2 and (asymmetry := abs(skew).max()) > ROUNDING:
        raise ValueError(
            f"`{name}` must be Hermitian. Received: one off by {asymmetry:.2g} of its trace"
        )
    np.einsum("nll->nl", C)[:] += ROUNDING / 2
    try:
        np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be positive semidefinite. Received: an eigenvalue of "
            f"{np.linalg.eigvalsh(C).min() - ROUNDING / 2:.2g} times the trace"
        ) from None


def _real_diagonals(matrices: np.ndarray) -> np.ndarray | None:
    """The real parts of the diagonals, if all else is zero."""
    if matrices[..., 0, 1:].any():
        return None
    profile = np.diagonal(matrices, axis1=-2, axis2=-1).real
    # NumPy counts booleans much faster than it counts numbers.
    parts = matrices.view(profile.dtype) if matrices.flags.c_contiguous else matrices
    return profile if np.count_nonzero(parts != 0) == np.count_nonzero(profile) else None
