"""Keeps traced graphs and machine code between processes.

XLA checks neither the code that it loads nor the processor that it was made for. So it gets a
private folder, and sees only what has passed our checksum and is filed under this very set-up.
"""

import atexit
import functools
import hashlib
import io
import os
import pickle
import platform
import shutil
import tempfile
import threading
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import kernels, programs
from keras_dufp.algebra.results import specs_of
from keras_dufp.batching.trust import check_private

_FLAGS, _FLAG = "TF_XLA_FLAGS", "--tf_xla_persistent_cache_directory"
_GRAPH, _LIBRARY, _COMPILER, _RESULTS = "graph", "library", "compiler", "results"
_DIGEST_BYTES = 32


class _Folders(NamedTuple):
    kept: Path
    private: Path


_folders: _Folders | None = None
_first_runs = threading.Lock()


def keep_compiled(folder: str | os.PathLike) -> None:
    """Keep compiled programs in a folder, from which later processes load them.

    Call it before anything else uses TensorFlow, which reads XLA's settings only once. A file that
    is damaged, or is from other versions or another processor, is not used.

    Args:
        folder: It is made if need be.

    Raises:
        PermissionError: If another user could write to it, or replace it. It holds machine code.
    """
    global _folders
    kept = Path(folder).expanduser().absolute()
    _make_private(kept)
    _folders = _Folders(kept, _private_folder())


def _make_private(folder: Path) -> None:
    # `parents=True` would leave the permissions of the others to the umask.
    for each in reversed([folder, *folder.parents]):
        if not each.is_dir():
            each.mkdir(mode=0o700, exist_ok=True)
    check_private(folder)


@functools.cache
def _private_folder() -> Path:
    folder, before, owner = tempfile.mkdtemp("-keras-dufp"), os.environ.get(_FLAGS), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, True) if os.getpid() == owner else None)
    check_private(Path(folder))
    # Flags that come from a file, or that name a folder of the user's, stay as they are.
    if not before or (before.lstrip().startswith("--") and _FLAG not in before):
        os.environ[_FLAGS] = f'{before or ""} {_FLAG}="{folder}"'.strip()
        # This reads the flags, so child processes need not inherit them.
        tf.config.list_physical_devices()
        del os.environ[_FLAGS]
        os.environ.update({_FLAGS: before} if before else {})
    return Path(folder)


def program(trace: Callable[[], Any], name: str | None) -> tuple[programs.Program, Any]:
    """The program of `trace()`, and the specs of its results.

    With a `name` that stands for it, a kept one needs no tracing.
    """
    if _folders and name and (files := _read(path := _path(name.encode()))):
        return _Kept(path, files, [], _folders.private), pickle.loads(files[_RESULTS])
    function = trace()
    results = specs_of(function.structured_outputs)
    if _folders is None or not programs.is_compiled(function):
        return programs.program_of(function), results
    graph, captured = programs.serialised(function), function.captured_inputs
    if name and not captured:
        path, files = _path(name.encode()), {_GRAPH: graph, _RESULTS: pickle.dumps(results)}
    else:
        files = _read(path := _path(graph)) or {_GRAPH: graph}
    return _Kept(path, files, captured, _folders.private), results


def machine_code(
    source: Callable[[], tuple[str, Any]],
    build: Callable[[str, Any], bytes],
    name: str | None,
    compiler: str | None = None,
) -> tuple[bytes, Any]:
    """`build(*source())`, and the specs of its results, which `source` gives beside its text.

    With a `name` that stands for it, kept code needs no source. Kept code serves whichever
    compiler made it, unless the caller asks for another `compiler`.
    """
    source, wanted = functools.cache(source), os.fsencode(compiler or "")
    if _folders is None:
        return build(*source()), source()[1]
    path = _path(f"native {name or source()[0]}".encode())
    if not (files := _read(path)) or wanted not in (b"", files[_COMPILER]):
        files = {_LIBRARY: build(*source()), _COMPILER: wanted}
        _write(path, files := files | ({_RESULTS: pickle.dumps(source()[1])} if name else {}))
    return files[_LIBRARY], pickle.loads(files[_RESULTS]) if name else source()[1]


class _Kept:
    """XLA loads or compiles a program when it first runs."""

    def __init__(
        self, path: Path, files: dict[str, bytes], captured: list[tf.Tensor], private: Path
    ) -> None:
        self._path, self._files, self._private = path, files, private
        self._program = programs.restored(files[_GRAPH], captured)

    def __call__(self, inputs: list[tf.Tensor]) -> Sequence[tf.Tensor]:
        if self._files:
            with _first_runs:
                if self._files:
                    return self._run_first(inputs)
        return self._program(inputs)

    def _run_first(self, inputs: list[tf.Tensor]) -> Sequence[tf.Tensor]:
        _make_private(self._private)
        own = {name: x for name, x in self._files.items() if name in (_GRAPH, _RESULTS)}
        for name in self._files.keys() - own:
            (self._private / name).write_bytes(self._files[name])
        before = set(self._private.glob("*.pb"))
        result = self._program(inputs)
        made = {x.name: x.read_bytes() for x in set(self._private.glob("*.pb")) - before}
        if made:
            _write(self._path, own | made)
        elif not _xla_keeps_programs(self._private):
            warnings.warn(
                "XLA keeps no programs for `keep_compiled`. Call it before TensorFlow is first "
                f"used, and leave {_FLAG} out of {_FLAGS}.",
                stacklevel=2,
            )
        self._files = {}
        return result


@functools.cache
def _xla_keeps_programs(private: Path) -> bool:
    """XLA does not say whether it has loaded a program, so this has it compile a new one."""
    before = set(private.glob("*.pb"))
    tf.function(lambda x: x, jit_compile=True, autograph=False)(tf.constant(0))
    return bool(set(private.glob("*.pb")) - before)


def _path(identity: bytes) -> Path:
    assert _folders is not None
    settings = [os.environ.get(name) for name in (_FLAGS, "XLA_FLAGS", "TF_ENABLE_ONEDNN_OPTS")]
    digest = hashlib.sha256(repr((_set_up(), settings, kernels.rounds_products())).encode())
    digest.update(identity)
    return _folders.kept / f"{digest.hexdigest()[:40]}.program"


@functools.cache
def _set_up() -> tuple:
    """The code, the weights and the hardware that a program comes from."""
    sources = sorted(Path(__file__).parents[1].rglob("*.*"))
    code = b"".join(x.read_bytes() for x in sources if x.suffix in (".py", ".h", ".npz"))
    versions = tf.__version__, tf.version.GIT_VERSION, keras.__version__, np.__version__
    gpus = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    return hashlib.sha256(code).hexdigest(), versions, _processor(), list(gpus)


def _processor() -> list[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = {x for x in lines if x.startswith(("model name", "flags", "Features", "CPU part"))}
    # Where the features are unknown, a program serves only the machine that made it.
    return [platform.machine(), *(sorted(features) or [platform.node(), platform.processor()])]


def _checksum(path: Path, content: bytes) -> bytes:
    """With the name in it, a file cannot stand in for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> dict[str, bytes]:
    try:
        check_private(path.parent)
        check_private(path)
        data = path.read_bytes()
    except OSError:
        return {}
    content = data[_DIGEST_BYTES:]
    if data[:_DIGEST_BYTES] != _checksum(path, content):
        return {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {Path(name).name: archive.read(name) for name in archive.namelist()}


def _write(path: Path, files: dict[str, bytes]) -> None:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    try:
        _make_private(path.parent)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(_checksum(path, content.getvalue()) + content.getvalue())
            draft.chmod(0o644)
            draft.replace(path)
    except OSError as error:
        warnings.warn(f"A compiled program could not be kept: {error}", stacklevel=2)
