"""Puts the axes of results where a layout has them."""

import numpy as np

from keras_dufp.files.layouts import (
    ANTENNAS,
    BATCH,
    NAMED_LAYOUTS,
    SITES,
    USER_ANTENNAS,
    USERS,
    Layout,
    batch_order,
    complex_axes,
    name_axes,
    paper_order,
)
from keras_dufp.files.options import is_count

_SIONNA_PRECODER = [BATCH, SITES, BATCH, BATCH, ANTENNAS, USERS]


def arrange_channels(
    channels: np.ndarray, layout: Layout, user_antennas: int | None, sites: int | None
) -> np.ndarray:
    """Undoes the loading of channels `[..., S L, K N]`."""
    stored = channels.conj() if layout.signal_model == "plain" else channels
    return _arrange("channels", stored, complex_axes(layout), layout, user_antennas, sites)


def arrange_beamformers(
    beamformers: np.ndarray, layout: Layout, user_antennas: int | None, sites: int | None
) -> np.ndarray:
    """Arranges beamformers `[..., S L, K N]` so that they multiply the stored channels."""
    axes = complex_axes(layout)
    if axes == complex_axes(NAMED_LAYOUTS["sionna-ofdm"]):
        axes = _SIONNA_PRECODER
    else:
        matrix = (ANTENNAS, USER_ANTENNAS if USER_ANTENNAS in axes else USERS)
        in_order = iter(matrix)
        axes = [next(in_order) if name in matrix else name for name in axes]
    # Both signal models share one V: they differ only in how H is stored.
    return _arrange("beamformers", beamformers, axes, layout, user_antennas, sites)


def arrange_companion(
    values: np.ndarray, own_rank: int, layout: Layout, batch_last: bool, lacks_bands: bool = False
) -> np.ndarray:
    """Arranges `[...]`, `[..., K]` or `[..., K, L, L]`; with the batch last, `[L, L, K, ...]`."""
    rank = max(values.ndim - own_rank, 0)
    order = batch_order(layout, rank + lacks_bands)[:rank]
    batch, own = list(np.argsort(order)), list(range(rank, values.ndim))
    return values.transpose(own[-2:] + own[:-2] + batch if batch_last else batch + own)


def _arrange(
    what: str,
    values: np.ndarray,
    axes: list[str],
    layout: Layout,
    user_antennas: int | None,
    sites: int | None,
) -> np.ndarray:
    *shape, rows, columns = values.shape
    _check_divides("sites", sites, rows, SITES in axes)
    _check_divides("user_antennas", user_antennas, columns, USER_ANTENNAS in axes)
    shape += [sites, rows // sites] if sites and SITES in axes else [rows]
    is_split = USER_ANTENNAS in axes
    shape += [columns // user_antennas, user_antennas] if user_antennas and is_split else [columns]
    names = name_axes(axes, len(shape))
    if names is None:
        raise ValueError(
            f"{what} of shape {values.shape} do not fit the layout '{layout}'; "
            "give it one n for each batch axis, or ..."
        )
    return values.reshape(shape).transpose(np.argsort(paper_order(names)))


def _check_divides(name: str, count: int | None, length: int, is_needed: bool) -> None:
    if count is None and is_needed:
        raise ValueError(f"the layout has an axis for {name}; say how many there are with {name}=")
    if count is not None and not (is_count(count) and count > 0 and length % count == 0):
        raise ValueError(f"{name} must be a whole number that divides {length}; received {count!r}")
