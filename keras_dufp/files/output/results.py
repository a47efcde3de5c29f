"""Saves beamformers and other results in the user's own convention."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from keras_dufp.arguments.torch_tensors import is_torch, to_numpy
from keras_dufp.files.conversion.candidates import COVARIANCE_KEY
from keras_dufp.files.conversion.channels import first_non_finite
from keras_dufp.files.errors import FilePath, about
from keras_dufp.files.layouts import NAMED_LAYOUTS, Layout, as_layout, has_batch_last
from keras_dufp.files.output.arrangement import (
    arrange_beamformers,
    arrange_channels,
    arrange_companion,
)
from keras_dufp.files.output.atomic import atomic_path, check_output
from keras_dufp.files.parts import complex_dtype

NAMED_ARRAY_SUFFIXES = (".npz", ".mat", ".h5")
BEAMFORMER_SUFFIXES = (".npy", *NAMED_ARRAY_SUFFIXES)
_FORMS = ("[...]", "[..., K]", "of matrices")
_MAX_MAT_BYTES = 2**31 - 1024  # MATLAB's limit on a variable before v7.3, less its header.


def save_beamformers(
    path: FilePath,
    beamformers: ArrayLike,
    layout: str | Layout,
    *,
    overwrite: bool = False,
    user_antennas: int | None = None,
    sites: int | None = None,
) -> None:
    """Saves beamformers as the variable `V`, completely or not at all.

    Args:
        path: The file, ending in .npy, .npz, .mat or .h5.
        beamformers: An array or tensor `[..., S L, K N]`. Single precision stays single.
        layout: The layout of the channels. `"paper"` and `"sionna"` write `[..., L, K]`, and
            `"matlab"` writes `[L, K, ...]`; see `Layout` for other orders. The result multiplies
            the user's own H directly, with no conjugation.
        overwrite: Whether to replace an existing file.
        user_antennas: N, the antennas of each user. Needed if the result has an axis `Nr`.
        sites: S, the number of sites. Needed if the result has an axis `S`.

    Raises:
        ValueError: If the suffix or the layout is invalid; if the beamformers are empty, not
            finite, of the wrong rank or too large for a .mat file; or if `user_antennas` or
            `sites` is missing or does not divide its axis.
        OSError: If the file exists and `overwrite` is false, or cannot be written.
    """
    save_results(
        path,
        layout,
        beamformers=beamformers,
        overwrite=overwrite,
        user_antennas=user_antennas,
        sites=sites,
    )


def save_results(
    path: FilePath,
    layout: str | Layout,
    *,
    beamformers: ArrayLike | None = None,
    channels: ArrayLike | None = None,
    error_covariance: ArrayLike | None = None,
    per_user: Mapping[str, ArrayLike] | None = None,
    per_channel: Mapping[str, ArrayLike] | None = None,
    per_carrier: bool = False,
    user_antennas: int | None = None,
    sites: int | None = None,
    overwrite: bool = False,
) -> None:
    """Saves several results in one file, completely or not at all.

    Args:
        path: The file. Several arrays need one of `NAMED_ARRAY_SUFFIXES`.
        layout: The layout of the channels; for predicted ones see `predicted_layout`.
        beamformers: Saved as `V`, as by `save_beamformers`.
        channels: `[..., S L, K N]`, saved as a complex `H` that `load_channels` reads back.
        error_covariance: `[..., K, L, L]`, saved under this name for `read_covariance`.
        per_user: Real arrays `[..., K]` by name, such as rates. They keep their type, and are
            `[K, ...]` if the layout has its batch axes last.
        per_channel: Real arrays `[...]` by name, such as a shortfall.
        per_carrier: Whether those arrays lack the last batch axis of the channels, the bands.
        user_antennas: As for `save_beamformers`.
        sites: As for `save_beamformers`.
        overwrite: Whether to replace an existing file.
    """
    layout = as_layout(layout)
    check_output(path, overwrite=overwrite, suffixes=BEAMFORMER_SUFFIXES)
    suffix = Path(path).suffix.lower()
    batch_last = has_batch_last(layout, is_matlab_file=suffix == ".mat")
    arrays = {}
    try:
        for rank, named in ((1, per_user), (0, per_channel)):
            for name, given in (named or {}).items():
                values = _checked(name, given, suffix, rank)
                arrays[name] = arrange_companion(values, rank, layout, batch_last, per_carrier)
        if beamformers is not None:
            values = _checked("beamformers", beamformers, suffix)
            arrays["V"] = arrange_beamformers(values, layout, user_antennas, sites)
        if channels is not None:
            values = _checked("channels", channels, suffix)
            arrays["H"] = arrange_channels(values, layout, user_antennas, sites)
        if error_covariance is not None:
            values = _checked(COVARIANCE_KEY, error_covariance, suffix)
            values = values.conj() if layout.signal_model == "plain" else values
            arrays[COVARIANCE_KEY] = arrange_companion(values, 3, layout, batch_last)
        if not arrays:
            raise ValueError("there is nothing to save; received None")
        if suffix == ".npy" and len(arrays) > 1:
            others = ", ".join(NAMED_ARRAY_SUFFIXES)
            raise ValueError(f"a .npy file cannot hold {' and '.join(arrays)}; use one of {others}")
    except ValueError as error:
        raise ValueError(about(path, error)) from None
    if suffix == ".h5" and layout is NAMED_LAYOUTS["matlab"]:
        fact = "MATLAB's h5read shows its axes in reverse; a .mat file keeps their order"
        warnings.warn(about(path, fact), stacklevel=3)

    with atomic_path(path, overwrite=overwrite) as temporary:
        try:
            with temporary.open("xb+") as file:
                _write(file, {name: np.asarray(a, order="C") for name, a in arrays.items()}, suffix)
        except OSError as error:
            problem = f"writing failed ({error.strerror or error}); check the free disk space"
            raise OSError(about(path, problem)) from error


def _checked(name: str, given: ArrayLike, suffix: str, rank: int = 2) -> np.ndarray:
    values = to_numpy(name, given) if is_torch(given) else np.asarray(given)
    if values.dtype.kind not in "iufc" or values.ndim < rank or values.size == 0:
        raise ValueError(
            f"{name} must be a non-empty numeric array {_FORMS[rank]}; "
            f"received shape {values.shape} and type {values.dtype.name}"
        )
    dtype = complex_dtype(values.dtype) if rank == 2 else values.dtype
    if suffix == ".mat" and values.size * dtype.itemsize > _MAX_MAT_BYTES:
        raise ValueError(f"a .mat file holds less than 2 GiB of {name}; use .h5 or .npz")
    values = values.astype(dtype, copy=False)
    if found := first_non_finite(values):
        raise ValueError(f"{name} must be finite; received {found}")
    return values


def _write(file: BinaryIO, arrays: dict[str, np.ndarray], suffix: str) -> None:
    if suffix == ".npy":
        np.save(file, next(iter(arrays.values())), allow_pickle=False)
    elif suffix == ".npz":
        np.savez(file, **arrays)  # type: ignore[arg-type]
    elif suffix == ".mat":
        scipy.io.savemat(file, arrays, oned_as="column")
    else:
        with h5py.File(file, "w") as hdf5:
            hdf5.update(arrays)
