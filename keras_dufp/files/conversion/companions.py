"""Turns stored arrays into what goes with channels: covariances, probes and serving masks."""

import numpy as np

from keras_dufp.files.conversion.channels import read_complex
from keras_dufp.files.errors import ContentError
from keras_dufp.files.layouts import BATCH, USERS, Layout, batch_order
from keras_dufp.files.options import Options, spelled
from keras_dufp.files.parts import complex_dtype
from keras_dufp.files.stored import StoredArray


def as_covariance(
    array: StoredArray, layout: Layout, batch_last: bool, options: Options
) -> np.ndarray:
    """Reads `[..., K, L, L]`, or `[L, L, K, ...]` with the batch last, for the paper's H."""
    values = _read_matrices(array, batch_last, options)
    stacked, has_more_axes = array.stacked_axes, values.ndim > array.stacked_axes + 2
    if values.shape[-1] != values.shape[-2]:
        form = "[L, L, K, ...]" if batch_last else "[..., K, L, L]"
        raise ContentError(f"{array.described}, but with this layout covariances are {form}")
    if stacked and USERS in options.cell_axes()[:stacked]:
        values = np.moveaxis(values, options.cell_axes().index(USERS), -3)
    elif has_more_axes and batch_last:
        values = np.moveaxis(values, stacked, -3)
    if stacked and has_more_axes and options.cells is None:
        raise ContentError(
            f"each element of {array.label} could hold one user or all users; say "
            f"{spelled('cells', 'users')} or {spelled('cells', 'channels')}"
        )
    values = np.array(_in_batch_order(values, 3, layout), complex_dtype(array.dtype), order="C")
    # The file has the covariance of its own entries, which are the conjugates of ours.
    return np.conjugate(values, out=values) if layout.signal_model == "plain" else values


def as_probes(array: StoredArray, layout: Layout, batch_last: bool, options: Options) -> np.ndarray:
    """Reads `[..., P, L, L]`, or `[L, L, P, ...]` with the batch last."""
    values = _read_matrices(array, batch_last, options)
    if values.shape[-1] != values.shape[-2]:
        form = "[L, L, P, ...]" if batch_last else "[..., P, L, L]"
        raise ContentError(f"{array.described}, but with this layout probes are {form}")
    if batch_last and values.ndim > array.stacked_axes + 2:
        values = np.moveaxis(values, array.stacked_axes, -3)
    values = _in_batch_order(values, 3, layout)
    return np.array(values, complex_dtype(array.dtype), order="C", ndmin=3)


def as_mask(array: StoredArray, layout: Layout, batch_last: bool, options: Options) -> np.ndarray:
    """Reads booleans `[..., S, K]`, or `[S, K, ...]` with the batch last."""
    values = _read_matrices(array, batch_last, options)
    mask = values != 0
    if (values != mask).any():
        raise ContentError(
            f"{array.label} holds {values[values != mask][0]}, but a mask holds 0 and 1 or logical "
            "values, with a row for each site and a column for each user"
        )
    return np.ascontiguousarray(_in_batch_order(mask, 2, layout))


def fit_batch(
    values: np.ndarray, own_rank: int, batch_shape: tuple[int, ...], batch_last: bool
) -> np.ndarray:
    """Gives `values` as many batch axes as the channels have, or refuses it."""
    batch, own = values.shape[:-own_rank], values.shape[-own_rank:]
    if not batch:
        return values
    # MATLAB leaves out axes of length 1 at the end, and NumPy at the start.
    missing = (1,) * (len(batch_shape) - len(batch))
    padded = batch + missing if batch_last else missing + batch
    if len(padded) > len(batch_shape) or any(
        length not in (1, wanted) for length, wanted in zip(padded, batch_shape, strict=True)
    ):
        raise ContentError(
            f"its batch axes {batch} do not fit those of the channels, {batch_shape}; "
            f"with this layout they come {'last' if batch_last else 'first'}"
        )
    return values.reshape(padded + own)


def _read_matrices(array: StoredArray, batch_last: bool, options: Options) -> np.ndarray:
    """Reads `array` with the two axes of its matrices moved to the end."""
    start = array.stacked_axes
    if len(array.shape) - start < 2 or array.size == 0:
        raise ContentError(f"{array.described}; save at least one matrix")
    values, _ = read_complex(array, [BATCH] * len(array.shape), options)
    return np.moveaxis(values, (start, start + 1), (-2, -1)) if batch_last else values


def _in_batch_order(values: np.ndarray, own_rank: int, layout: Layout) -> np.ndarray:
    rank = max(values.ndim - own_rank, 0)
    return values.transpose(*batch_order(layout, rank), *range(rank, values.ndim))
