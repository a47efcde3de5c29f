"""Lists the arrays in .npy and .npz files, without reading their entries."""

import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from keras_dufp.files.errors import ContentError
from keras_dufp.files.stored import StoredArray, numeric_arrays, unreadable

_MAX_HEADER_BYTES = 1024**2
_PICKLED = "holds pickled objects, which are never loaded; save a numeric array with np.save"
_load = partial(np.load, allow_pickle=False, max_header_size=_MAX_HEADER_BYTES)


def list_numpy(path: Path, stack: ExitStack) -> list[StoredArray]:
    """Lists the arrays in a file, which can be read until `stack` closes."""
    try:
        loaded = _load(path, mmap_mode="r")
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise ContentError(
            f"its content is not that of a {path.suffix} file, or {_PICKLED}"
        ) from None
    if isinstance(loaded, np.memmap):
        if loaded.offset + loaded.nbytes < path.stat().st_size:
            raise ContentError(
                "it holds several arrays, one after another; join them with np.stack"
            )
        return numeric_arrays(StoredArray("", loaded.shape, loaded.dtype, partial(_load, path)))
    members = stack.enter_context(loaded).zip.infolist()
    # zipfile unpacks the other methods without a bound on the output.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ContentError("it is not compressed as NumPy does it; use np.savez_compressed")
    names = [m.filename for m in members if not m.filename.startswith("__MACOSX/")]
    return [array for name in names if name.endswith(".npy") for array in _member(loaded, name)]


def _member(archive: np.lib.npyio.NpzFile, name: str) -> list[StoredArray]:
    """NumPy would unpack it whole, before `max_bytes` has seen its shape."""
    assert archive.zip
    with archive.zip.open(name) as stream:
        is_first = npy_format.read_magic(stream) == (1, 0)
        read = npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
        shape, _, dtype = read(stream, _MAX_HEADER_BYTES)
    key = name.removesuffix(".npy")
    if dtype.hasobject:
        return [unreadable(key, _PICKLED, shape)]
    return numeric_arrays(StoredArray(key, shape, dtype, lambda: archive[name].view(dtype)))
