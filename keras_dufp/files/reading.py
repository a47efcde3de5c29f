"""Loads channels, and the arrays that go with them, from a file."""

import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from keras_dufp.files.conversion.axes import axis_names, check_sionnas_axes
from keras_dufp.files.conversion.candidates import are_our_results, choose, choose_companion
from keras_dufp.files.conversion.channels import ChannelFile, read_channels
from keras_dufp.files.conversion.companions import as_covariance, as_mask, as_probes, fit_batch
from keras_dufp.files.errors import ContentError, FilePath, about, damaged
from keras_dufp.files.formats import Contents, open_contents
from keras_dufp.files.layouts import NAMED_LAYOUTS, Layout, as_layout, has_batch_last
from keras_dufp.files.limits import DEFAULT_MAX_BYTES
from keras_dufp.files.options import Options, spelled

_COMPANIONS = {"covariance": (as_covariance, 3), "probes": (as_probes, 3), "mask": (as_mask, 2)}


def load_channels(
    path: FilePath,
    layout: str | Layout,
    key: str | None = None,
    *,
    max_bytes: int = DEFAULT_MAX_BYTES,
    parts: str | None = None,
    cells: str | None = None,
    header: int | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Loads channels from a .npy, .npz, .mat, HDF5, text or CSV file.

    Nothing is guessed: what the file leaves open is refused, with the argument that settles it.

    Args:
        path: The file. NumPy's files must end in .npy or .npz.
        layout: How the file holds the channels: `"paper"` (`[..., L, K]`, `y = H^H V x`),
            `"sionna"` (`[..., K, L]`, `y = H V x`), `"matlab"` (`[K, L, ...]`, `y = H V x`),
            `"sionna-ofdm"` (Sionna's seven axes), or a `Layout` or its string form, which can
            also name receive antennas, sites and interleaved parts. It is never guessed.
        key: The variable to take, such as `"H"`, `"sim.H"`, `"run1/csi"` or `"C{2}"`, or two that
            hold the two parts, as in `"A+B"`. Needed only if several could be the channels.
        max_bytes: The largest array to read, in bytes once unpacked; 2 GiB by default.
        parts: What a pair of real numbers means: `"real-imag"`, `"amplitude-radians"`,
            `"amplitude-degrees"`, `"db-radians"` or `"db-degrees"`, where dB is `20 log10 |h|`.
            `"real"` says that there are no pairs and the channels are real.
        cells: What the elements of a cell or struct array are: whole `"channels"`, `"users"` or
            `"sites"`. Nested cells and grids take a word for each axis longer than 1, outermost
            first, as in `"sites,users"`. In a user's element, the layout's `K` counts that user's
            antennas.
        header: In text, how many rows above the entries hold titles, not counting empty lines and
            comments.
        columns: In text, the columns that hold the entries, counting from 1, as in `"2-5"`,
            `"3-"` or `"1,4-6"`. They are taken in this order, whatever the labels say.
        decimal: In text, the decimal mark, `"."` or `","`, where the numbers leave it open.

    Returns:
        A C-contiguous array `[n, ..., L, K]` in the paper's convention, `y = H^H V x`: complex64
        from single or half precision, otherwise complex128. One matrix gives `[1, L, K]`. With
        sites and receive antennas it is `[n, ..., S L, K N]`, in which a site's rows are
        neighbours, and so are a user's columns.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If an argument is invalid; if the file is damaged, foreign or too large; if it
            has no or several candidates; or if the array is empty, ambiguous, of the wrong rank
            or not finite.
    """
    text = {"header": header, "columns": columns, "decimal": decimal}
    return read_channel_file(
        path, layout, key, max_bytes, parts=parts, cells=cells, **text
    ).channels


def read_channel_file(
    path: FilePath,
    layout: str | Layout,
    key: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    **keywords: Any,
) -> ChannelFile:
    """Does the work of `load_channels`, and also reports what it found.

    `shares_cells=True` says that `cells` may be meant for another file, and not for this one.
    """
    layout, options = as_layout(layout), Options(key, max_bytes, **keywords)
    with _opened(path, layout, options) as contents:
        array = choose(contents.nodes, options)
        names = axis_names(array, layout, options)
        if not are_our_results(contents.nodes):
            check_sionnas_axes(array, names, layout)
        file = read_channels(array, names, layout, options)
    if array.remark:
        warnings.warn(about(path, array.remark), stacklevel=3)
    if not file.channels.any():
        warnings.warn(about(path, "every entry is zero, so no user has a channel"), stacklevel=3)
    return file


def read_covariance(
    path: FilePath,
    layout: str | Layout,
    key: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    *,
    cells: str | None = None,
    batch_shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Loads error covariances as complex `[..., K, L, L]`, or `[L, L]` if there is only one.

    Entry `(l, m)` in the file is the mean of `e[l] conj(e[m])`, where `e` is the error of a user's
    entries as the channel file has them. So it is conjugated if the layout is `plain`.

    Args:
        path: A file of any format that `load_channels` reads.
        layout: The layout of the channels. If it has the batch axes last, the file holds
            `[L, L, K, ...]`, and otherwise `[..., K, L, L]`. A layout with batch axes at neither
            end has them last in MATLAB's files.
        key: The variable. By default `error_covariance` or `C`, or else the only matrix.
        max_bytes: As for `load_channels`.
        cells: `"users"` if each element of a cell array holds several matrices of one user.
        batch_shape: The channels' batch axes. If given, any in the file must broadcast to them.
    """
    return _read_companion(
        "covariance", path, layout, batch_shape, key=key, max_bytes=max_bytes, cells=cells
    )


def read_probes(
    path: FilePath,
    layout: str | Layout,
    key: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    *,
    batch_shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Loads probes as complex `[..., P, L, L]`.

    A probe Q reads `tr(V^H Q V)`. Both signal models share one V, so nothing is conjugated. The
    arguments are those of `read_covariance`. With the batch axes last, the file holds
    `[L, L, P, ...]`. The variable is by default `probes` or `Q`, or else the only matrix.
    """
    return _read_companion("probes", path, layout, batch_shape, key=key, max_bytes=max_bytes)


def read_mask(
    path: FilePath,
    layout: str | Layout,
    key: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    *,
    batch_shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Loads a serving mask of logical values, or of 0 and 1, as booleans `[..., S, K]`.

    The arguments are those of `read_covariance`. With the batch axes last, the file holds
    `[S, K, ...]`. The variable is by default `serving` or `mask`, or else the only logical or
    real matrix.
    """
    return _read_companion("mask", path, layout, batch_shape, key=key, max_bytes=max_bytes)


@contextmanager
def _opened(path: FilePath, layout: Layout, options: Options) -> Iterator[Contents]:
    file = Path(path).expanduser()
    _check_readable(file)
    with _errors_about(file), open_contents(file, options) as contents:
        is_matlab = layout is NAMED_LAYOUTS["matlab"]
        if is_matlab and contents.is_plain_hdf5 and not are_our_results(contents.nodes):
            raise ContentError(
                "plain HDF5 does not show who ordered its axes; say "
                f"{spelled('layout', '...,L,K:plain')} if MATLAB's h5write wrote [K, L, ...], or "
                f"{spelled('layout', str(layout))} if h5py shows that order"
            )
        yield contents


def _check_readable(path: Path) -> None:
    try:
        mode = path.stat().st_mode
        if stat.S_ISREG(mode):
            path.open("rb").close()
            return
    except OSError as error:
        problem = f"cannot be read ({error.strerror}); check the path and its permissions"
        raise type(error)(about(path, problem)) from None
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(about(path, "it is a directory; name a file in it"))
    raise OSError(about(path, "it is a pipe or a device; save the channels to a file first"))


@contextmanager
def _errors_about(path: Path) -> Iterator[None]:
    size_before = path.stat().st_size
    try:
        yield
    except MemoryError as error:
        raise OSError(about(path, "it does not fit into memory; split the file")) from error
    except Exception as error:
        has_grown = path.exists() and path.stat().st_size > size_before
        if has_grown or isinstance(error, BlockingIOError):
            raise OSError(about(path, "another program is writing it; close it there")) from error
        if isinstance(error, ContentError):
            raise ValueError(about(path, error)) from None
        # On damaged input NumPy, SciPy, h5py, zipfile and zlib raise errors of a dozen types.
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(about(path, damaged(cause))) from error


def _read_companion(
    what: str, path: FilePath, layout: str | Layout, batch_shape: tuple | None, **keywords: Any
) -> np.ndarray:
    layout, options = as_layout(layout), Options(is_companion=True, **keywords)
    convert, rank = _COMPANIONS[what]
    with _opened(path, layout, options) as contents:
        last = has_batch_last(layout, is_matlab_file=contents.is_from_matlab)
        values = convert(choose_companion(what, contents.nodes, options.key), layout, last, options)
        return values if batch_shape is None else fit_batch(values, rank, batch_shape, last)
