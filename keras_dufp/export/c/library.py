"""Compiles a C export for this machine, and calls it on NumPy arrays."""

import contextlib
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

from keras_dufp.batching.trust import check_private
from keras_dufp.export import signature
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c.interface import Interface, runtime
from keras_dufp.export.child import Arrays
from keras_dufp.export.signature import Specs

_FLAGS = ("-O2", "-shared", "-fPIC", "-pthread")
# Which of these a compiler knows depends on the processor.
_TARGET_FLAGS = ("-march=native", "-mcpu=native")


class NoCompilerError(RuntimeError):
    """There is none that works."""


class NotLoadedError(RuntimeError):
    """This process cannot run what the compiler made."""


def named_compiler() -> str | None:
    """What `CC` says, if that compiler is installed."""
    with contextlib.suppress(NoCompilerError):
        return shlex.join(_compilers()[0]) if os.environ.get("CC", "").strip() else None
    return None


def _compilers() -> list[list[str]]:
    """The command in `CC`, or else the usual ones that are installed."""
    try:
        named = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise NoCompilerError(f"There is no C compiler: CC is no command. {error}.") from None
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    if found := [command for command in commands if shutil.which(command[0])]:
        return found
    missing = f"`{named[0]}`, which CC names" if named else "cc, gcc or clang on the PATH"
    raise NoCompilerError(f"There is no C compiler: found no {missing}. Install GCC or Clang.")


def build(source: str, headers: Mapping[str, str] | None = None) -> bytes:
    """A shared library for this machine's processor, from the first compiler that works."""
    reasons = []
    for command in _compilers():
        if isinstance(code := _compiled(command, source, headers or {}), bytes):
            return code
        # If what every export starts with fails too, the model is not to blame.
        if isinstance(reason := _compiled(command, runtime("vectors.h"), {}), bytes):
            raise ExportFailure(f"{command[0]} cannot compile it: {code}")
        reasons.append(f'`{shlex.join(command)}` fails with "{reason}"')
    raise NoCompilerError(
        f"There is no C compiler that works: {reasons[0]}. Install GCC or Clang, or set CC."
    )


def _compiled(command: list[str], source: str, headers: Mapping[str, str]) -> bytes | str:
    """The library, or else the compiler's complaint."""
    with tempfile.TemporaryDirectory() as folder:
        file, library = Path(folder, "model.c"), Path(folder, "model.so")
        file.write_text(source, encoding="utf-8")
        for name, text in headers.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        try:
            target = _native_flags(tuple(command))
            result = _run([*command, *_FLAGS, *target, str(file), "-o", str(library), "-lm"])
        except OSError as error:
            return error.strerror or str(error)
        if not result.returncode:
            return library.read_bytes() if library.exists() else "no library was written"
        lines = result.stderr.replace(f"{folder}{os.sep}", "").splitlines()
        return [*(x for x in lines if "error" in x), *lines, f"status {result.returncode}"][0]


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
        try:
            check_private(Path(folder))
            return ctypes.CDLL(str(file))
        except PermissionError as error:
            raise NotLoadedError(f"{error} TMPDIR chooses this one.") from None
        except OSError as error:
            reason = f"{str(error).removeprefix(f'{file}: ')}. CC must compile for this machine"
            if _forbids_execution(parent := Path(folder).parent):
                reason = f"{parent} forbids execution. Set TMPDIR to a folder without noexec"
            raise NotLoadedError(f"The compiled C cannot be loaded: {reason}.") from None


def _forbids_execution(folder: Path) -> bool:
    return hasattr(os, "ST_NOEXEC") and bool(os.statvfs(folder).f_flag & os.ST_NOEXEC)


def run(loaded: ctypes.CDLL, interface: Interface, feeds: list[Arrays]) -> list[Arrays]:
    """The outputs for each batch. Both are real parts, as in the other formats."""
    inputs = (signature.join(interface.inputs, feed) for feed in feeds)
    return [signature.split(Call(loaded, interface, x)()) for x in inputs]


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
