"""Compiles a C export for this machine, and calls it on NumPy arrays."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c.interface import Interface, floats_in

_FLAGS = ("-O2", "-shared", "-fPIC")
# Which of these a compiler knows depends on the processor.
_TARGET_FLAGS = ("-march=native", "-mcpu=native")


class NoCompilerError(RuntimeError):
    pass


def compiler() -> list[str]:
    """The command in `CC`, or else the first of the usual ones."""
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"`{named[0]}`, which CC names" if named else "cc, gcc or clang on the PATH"
    raise NoCompilerError(f"there is no C compiler: found no {missing}")


def build(source: str, headers: Mapping[str, str] | None = None) -> bytes:
    """A shared library for this machine's processor."""
    command = compiler()
    with tempfile.TemporaryDirectory() as folder:
        file, library = Path(folder, "model.c"), Path(folder, "model.so")
        file.write_text(source, encoding="utf-8")
        for name, text in (headers or {}).items():
            Path(folder, name).write_text(text, encoding="utf-8")
        target = _native_flags(tuple(command))
        result = _run([*command, *_FLAGS, *target, str(file), "-o", str(library), "-lm"])
        if result.returncode:
            lines = result.stderr.replace(f"{folder}{os.sep}", "").splitlines()
            first = next((x for x in lines if "error" in x), f"status {result.returncode}")
            raise ExportFailure(f"{command[0]} cannot compile it: {first}")
        return library.read_bytes()


@functools.cache
def _native_flags(command: tuple[str, ...]) -> list[str]:
    probe = ["-Werror", "-fsyntax-only", "-x", "c", os.devnull]
    return next(([x] for x in _TARGET_FLAGS if not _run([*command, x, *probe]).returncode), [])


def _run(command: list[str]) -> subprocess.CompletedProcess:
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )


class Library:
    """A loaded export. A call releases the interpreter's lock, so threads run side by side."""

    def __init__(self, code: bytes, interface: Interface) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (file := Path(folder, "model.so")).write_bytes(code)
            loaded = ctypes.CDLL(str(file))
        self.interface = interface
        self._function = loaded[interface.name]
        self._function.argtypes = [ctypes.c_size_t] + [ctypes.c_void_p] * (
            len(interface.outputs) + 2
        )
        size = loaded[f"{interface.name}_workspace_bytes"]
        size.restype = ctypes.c_size_t
        self.workspace_bytes: int = size()
        specs = [*interface.inputs.values(), *interface.outputs.values()]
        self._item_bytes = [4 * floats_in(spec) for spec in specs]
        self._forms = {
            name: (tuple(spec.shape[1:]), np.complex64 if spec.dtype.is_complex else np.float32)
            for name, spec in {**interface.inputs, **interface.outputs}.items()
        }
        self._struct = ctypes.c_void_p * len(interface.inputs)
        self._threads = threading.local()

    def arrays(self, inputs: Mapping[str, np.ndarray], batch: tuple[int, ...]) -> list[np.ndarray]:
        """The inputs at their full shapes and in the export's types, and then empty outputs."""
        arrays = []
        for name, (shape, dtype) in self._forms.items():
            x = inputs.get(name)
            if x is not None and x.shape == batch + shape:
                arrays.append(np.asarray(x, dtype, order="C"))
            else:
                arrays.append(np.empty(batch + shape, dtype))
                if name in self.interface.inputs:
                    arrays[-1][...] = inputs[name]
        return arrays

    def run(self, addresses: Sequence[int], first: int, count: int) -> int:
        """Computes some items of the `arrays` at these addresses, and counts those with a fault."""
        if not hasattr(self._threads, "workspace"):
            self._threads.workspace = ctypes.create_string_buffer(self.workspace_bytes)
        starts = [x + first * size for x, size in zip(addresses, self._item_bytes, strict=True)]
        inputs = len(self.interface.inputs)
        struct = self._struct(*starts[:inputs])
        return self._function(count, struct, *starts[inputs:], self._threads.workspace)

    def __call__(self, inputs: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], int]:
        """The outputs, and the number of items with a fault. The first input gives the batch."""
        count = len(inputs[next(iter(self.interface.inputs))])
        arrays = self.arrays(inputs, (count,))
        faults = self.run([x.ctypes.data for x in arrays], 0, count)
        outputs = arrays[len(self.interface.inputs) :]
        return dict(zip(self.interface.outputs, outputs, strict=True)), faults
