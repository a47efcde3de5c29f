"""Sample channels, and writers for the formats that SciPy and NumPy cannot produce."""

import ast
import itertools
import re
import tracemalloc
import warnings
from contextlib import contextmanager
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io

from keras_dufp.files import load_channels

_NAMES = itertools.count()


def random_channels(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def as_matlab(channels):
    """Turns `[..., L, K]` of y = H^H V x into `[K, L, ...]` of y = H V x."""
    return np.moveaxis(channels.conj(), (-1, -2), (0, 1))


def cell(items, shape=None):
    cells = np.empty(len(items), object)
    for position, item in enumerate(items):
        cells[position] = item
    return cells.reshape(shape or (1, -1), order="F")


def struct_array(**fields):
    length = len(next(iter(fields.values())))
    structs = np.empty((1, length), [(name, object) for name in fields])
    for name, items in fields.items():
        structs[name] = cell(items)
    return structs


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            _write_mat73(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _write_mat73(group, name, value):
    if isinstance(value, dict):
        node, matlab_class = group.create_group(name), "struct"
        for field, item in value.items():
            _write_mat73(node, field, item)
    elif isinstance(value, str):
        codes = np.array([[ord(char)] for char in value], "u2")
        node, matlab_class = group.create_dataset(name, data=codes), "char"
    elif (value := np.atleast_2d(value)).dtype.names:
        node, matlab_class = group.create_group(name), "struct"
        for field in value.dtype.names:
            _write_references(node, field, value[field])
    elif value.dtype == object:
        node, matlab_class = _write_references(group, name, value), "cell"
    else:
        matlab_class = "double"
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        elif value.dtype == bool:
            value, matlab_class = value.astype("u1"), "logical"
        node = group.create_dataset(name, data=value.T, compression="gzip")
    node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return node


def _write_references(group, name, cells):
    store = group.file["#refs#"]
    references = np.empty(cells.shape, h5py.ref_dtype)
    for index in np.ndindex(cells.shape):
        references[index] = _write_mat73(store, str(next(_NAMES)), cells[index]).ref
    return group.create_dataset(name, data=references.T, dtype=h5py.ref_dtype)


MAT_WRITERS = {
    "v6": scipy.io.savemat,
    "v7": partial(scipy.io.savemat, do_compression=True),
    "v7.3": save_mat73,
}


def load_and_warnings(path, layout="paper", key=None, **options):
    """Returns the channels, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        channels = load_channels(path, layout, key, **options)
    return channels, "\n".join(str(w.message).removeprefix(f"{path}: ") for w in caught)


def load_quietly(path, layout="paper", key=None, **options):
    channels, said = load_and_warnings(path, layout, key, **options)
    assert not said
    return channels


def refusal(path, layout="paper", key=None, **options):
    """Returns the message with which a file is refused, which must be one line that names it."""
    with pytest.raises((ValueError, OSError)) as caught:
        load_channels(path, layout, key, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert "\n" not in message
    return message.removeprefix(f"{path}: ")


def advice(message):
    """Returns each argument that a refusal spells out, as keywords."""
    found = re.findall(r"(\w+)=('[^']*'|\d+) \(--\1 ", message)
    return [{name: ast.literal_eval(value)} for name, value in found]


def load_as_advised(path, layout="paper", *, choose, **options):
    """Checks that the file is refused with the advice `choose`, and reads it with that."""
    assert choose in advice(refusal(path, layout, **options))
    return load_quietly(path, **{"layout": layout} | options | choose)


@contextmanager
def allocating_under(num_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < num_bytes
    finally:
        tracemalloc.stop()
