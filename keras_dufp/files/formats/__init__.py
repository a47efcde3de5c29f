"""Hands a file to the reader for its format."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py

from keras_dufp.files.errors import ContentError, damaged
from keras_dufp.files.formats.hdf5 import has_matlab_order, list_hdf5, open_hdf5
from keras_dufp.files.formats.mat4 import is_mat4, list_mat4
from keras_dufp.files.formats.mat5 import list_mat5
from keras_dufp.files.formats.mat5_tags import FILE_HEADER_BYTES
from keras_dufp.files.formats.npy import list_numpy
from keras_dufp.files.formats.text import read_text
from keras_dufp.files.options import Options
from keras_dufp.files.stored import Node

_MAT5_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI")
_REFUSED_FORMATS = {
    (b"Octave-1-",): "it is in Octave's binary format; save it again with save -v7",
    (b"\x1f\x8b",): "it is compressed with gzip; unpack it, or in Octave use save -v7",
    (b"version https://git-lfs",): "it is a Git LFS pointer; fetch the data with git lfs pull",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): str(damaged("no data follows its MATLAB header")),
}


@dataclass(frozen=True)
class Contents:
    """The arrays in a file, and what its format says about who ordered their axes."""

    nodes: Sequence[Node]
    is_from_matlab: bool = False
    is_plain_hdf5: bool = False


@contextmanager
def open_contents(path: Path, options: Options) -> Iterator[Contents]:
    """Yields the arrays in a file, which can be read until the context ends."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        start, suffix = file.read(FILE_HEADER_BYTES), path.suffix.lower()
        if not start:
            raise ContentError("the file is empty; save the channels again")
        if suffix in (".npy", ".npz"):
            contents = Contents(list_numpy(path, stack))
        elif start[-4:] in _MAT5_VERSIONS:
            contents = Contents(list_mat5(file, options.key, options.max_bytes), True)
        elif h5py.is_hdf5(path):
            hdf5 = stack.enter_context(open_hdf5(path))
            from_matlab = start.startswith(b"MATLAB 7.3") or has_matlab_order(hdf5)
            nodes = list_hdf5(hdf5, options.max_bytes, from_matlab=from_matlab)
            contents = Contents(nodes, from_matlab, is_plain_hdf5=not from_matlab)
        elif is_mat4(start):
            contents = Contents(list_mat4(file, options.max_bytes), True)
        else:
            for signatures, problem in _REFUSED_FORMATS.items():
                if start.startswith(signatures):
                    raise ContentError(problem)
            if suffix in (".h5", ".hdf5"):
                raise ContentError(
                    f"its content is not that of a {suffix} file; correct its suffix"
                )
            yield Contents([read_text(path, options)])
            return
        if (options.header, options.columns, options.decimal) != (None, None, None):
            raise ContentError("it is not text; leave out header, columns and decimal")
        yield contents
