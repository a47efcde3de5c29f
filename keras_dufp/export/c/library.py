"""Compiles a C export for this machine, and calls it on NumPy arrays."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c.interface import Interface
from keras_dufp.export.signature import Specs

_FLAGS = ("-O2", "-shared", "-fPIC", "-pthread")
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
    raise NoCompilerError(f"There is no C compiler: found no {missing}. Install GCC or Clang.")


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


def load(code: bytes) -> ctypes.CDLL:
    """Its functions release the interpreter's lock while they run."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (file := Path(folder, "model.so")).write_bytes(code)
        return ctypes.CDLL(str(file))


def form(spec: tf.TensorSpec) -> tuple[tuple[int, ...], type]:
    """The shape of one item, and the type in which C holds it."""
    return tuple(spec.shape[1:]), np.complex64 if spec.dtype.is_complex else np.float32


class Call:
    """An export with its arrays and its workspace. Calling it fills `outputs`.

    The first input gives the batch size, and the others broadcast.
    """

    def __init__(
        self, loaded: ctypes.CDLL, interface: Interface, inputs: Mapping[str, np.ndarray]
    ) -> None:
        count = len(inputs[next(iter(interface.inputs))])

        def arrays(specs: Specs) -> dict[str, np.ndarray]:
            forms = {name: form(spec) for name, spec in specs.items()}
            return {x: np.empty((count, *shape), dtype) for x, (shape, dtype) in forms.items()}

        self.inputs, self.outputs = arrays(interface.inputs), arrays(interface.outputs)
        for name, x in self.inputs.items():
            x[...] = inputs[name]
        size = loaded[f"{interface.name}_workspace_bytes"]
        size.restype = ctypes.c_size_t
        self.workspace = ctypes.create_string_buffer(size())
        struct = (ctypes.c_void_p * len(self.inputs))(
            *(x.ctypes.data for x in self.inputs.values())
        )
        outputs = [ctypes.c_void_p(x.ctypes.data) for x in self.outputs.values()]
        self._function = loaded[interface.name]
        self._arguments = ctypes.c_size_t(count), struct, *outputs, self.workspace

    def __call__(self) -> dict[str, np.ndarray]:
        self._function(*self._arguments)
        return self.outputs
