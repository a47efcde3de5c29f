"""`export_model`: writes a model, checks what was written, and only then moves it into place."""

import functools
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import keras

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.export import runtimes, writers
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import files as c_files
from keras_dufp.export.subject import Subject
from keras_dufp.export.verification import Run, verify
from keras_dufp.files import atomic_path, check_output
from keras_dufp.files.errors import FilePath, about


class _Format(NamedTuple):
    title: str
    write: Callable
    run: Callable


_FORMATS = {
    "saved_model": _Format("a SavedModel", writers.write_saved_model, runtimes.saved_model),
    "onnx": _Format("ONNX", writers.write_onnx, runtimes.onnx),
    "litert": _Format("LiteRT", writers.write_litert, runtimes.litert),
}
FORMATS = (*_FORMATS, "c")
# How the files that we write begin.
_BEGINNINGS = {
    "onnx": rb"\x08.\x12\x07tf2onnx",
    "litert": rb"....TFL3",
    "c": rb"/\* [^\n]*model that keras-dufp exported",
}
_FORMAT_OF_SUFFIX = {".onnx": "onnx", ".tflite": "litert", ".c": "c"}


def export_model(
    model: keras.Model,
    path: FilePath,
    format: str | None = None,
    *,
    antennas: int | None = None,
    users: int | None = None,
    bands: int | None = None,
    example: Any = None,
    shared_by_bands: Any = (),
    jit_compile: bool = True,
    overwrite: bool = False,
    check: bool = True,
) -> None:
    """Writes a model for inputs of fixed sizes and any batch size, completely or not at all.

    Outside C, a complex input or output is two float32 ones. So a model from channels to
    beamformers maps `channel_real` and `channel_imag`, `[n, L, K N]`, to `beamformer_real` and
    `beamformer_imag`. An `AdaptiveBeamformer` also takes those link parameters that it has:
    `power`, `[n]`; `noise`, `error_variance` and `weights`, `[n, K]`;
    `error_covariance_real` and `error_covariance_imag`, `[n, K, L, L]`; `antenna_power`, `[n, L]`;
    `site_power`, `[n, S]`; and `serving`, `[n, S, K]`, as 0 and 1. So it does with `circuit_power`,
    `min_rate`, `demand`, the complex `probes`, `probe_floor` and `probe_cap`, but with `max_rate`
    and `nmse` only if the example names them. With floors there is one more output, `shortfall`,
    `[n]`.

    Other inputs and outputs have the names of their keys in a dict, or of their `keras.Input`, or
    else `input_0`, `output_0` and so on. A SavedModel has this as its signature `serving_default`,
    which needs no XLA. Its signature `serving_xla`, its function `serve_real` and its complex
    `serve` are compiled with XLA.

    C is a source file and a header beside it, which need only a C compiler and libm. Its function
    is named after the file, and takes complex arrays as NumPy's complex64 holds them.

    The export is first run in its runtime and compared with Keras.

    Args:
        model: One of our models, or any Keras model, with any inputs and outputs.
        path: A directory for a SavedModel, and otherwise a file. Missing folders are made.
        format: `"saved_model"`, `"onnx"`, `"litert"` or `"c"`. By default, `.onnx`, `.tflite` and
            `.c` choose the last three.
        antennas, users: L and K. By default, those of the channels that the model saw last.
        bands: F, for a model that takes carriers, `[n, F, L, K N]`.
        example: A batch of the model's inputs, on which the export is then checked. It also gives
            the sizes and types that the model does not declare.
        shared_by_bands: The link parameters of a carrier that have one value for all bands, so
            that their axis of bands has the length 1. With `["error_covariance"]`, the export
            takes the covariance as `predict_channel` gives it.
        jit_compile: If false, a SavedModel has no `serving_xla`, and none of its functions needs
            XLA. The other formats never do.
        overwrite: Whether to replace an earlier export. No other file is ever replaced or removed.
        check: If false, the export is written without the comparison, as a random model needs.

    Raises:
        FileExistsError: If a file that must not be replaced is in the way.
        ImportError: If the format needs an extra that is not installed.
        ValueError: If the format cannot carry a layer or an operation of the `objective`, or the
            export differs from Keras or cannot be compared with it.
    """
    refuse_fork()
    format = format or format_of(path)
    if format not in FORMATS:
        raise ValueError(f"`format` must be one of {FORMATS}. Received: format={format!r}")
    check_target(path, format, overwrite)
    subject = Subject(model, antennas, users, bands, example, shared_by_bands)
    try:
        with atomic_path(path, overwrite=overwrite) as partial:
            run = _write(subject, partial, format, jit_compile)
            if check:
                # XLA would compile again for a second batch size.
                verify(subject, run, alone=format != "saved_model")
    except ExportFailure as failure:
        title = "C" if format == "c" else _FORMATS[format].title
        raise ValueError(failure.explained(title, subject.layers)) from None
    except runtimes.NotChecked as reason:
        problem = f"it cannot be checked against Keras: {str(reason).rstrip('.')}"
        advice = "To write it anyway, pass check=False (--no-check)"
        raise ValueError(about(path, f"{problem}. {advice}")) from None


def _write(subject: Subject, path: Path, format: str, jit_compile: bool) -> Run:
    if format == "c":
        files = c_files.Files(subject, path)
        path.write_text(files.source, encoding="utf-8")
        c_files.header_path(path).write_text(files.header, encoding="utf-8")
        return files.run
    options = {"jit_compile": jit_compile} if format == "saved_model" else {}
    _FORMATS[format].write(subject, path, **options)
    return functools.partial(_FORMATS[format].run, path)


def check_target(
    path: FilePath, format: str, overwrite: bool, inputs: Iterable[FilePath] = ()
) -> list[FilePath]:
    """The paths that an export takes. It raises if one of them cannot or must not be written."""
    options: dict[str, Any] = {"inputs": list(inputs), "overwrite": overwrite, "parents": True}
    if format == "saved_model":
        check_output(path, directory=True, **options)
        _check_loadable(path)
        return [path]
    paths = [path]
    if format == "c":
        c_files.check_name(path)
        paths.append(c_files.header_path(path))
    for each in paths:
        check_output(each, **options)
        _check_is_ours(each, _BEGINNINGS[format])
    return paths


def _check_is_ours(path: FilePath, beginning: bytes) -> None:
    if (file := Path(path).expanduser()).exists():
        with file.open("rb") as stream:
            start = stream.read(512)
        if start and not re.match(beginning, start, re.DOTALL):
            problem = "it is no earlier export, so it is never replaced; move it or choose another"
            raise FileExistsError(about(path, f"{problem} name"))


def format_of(path: FilePath) -> str:
    return _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower(), "saved_model")


def _check_loadable(path: FilePath) -> None:
    """TensorFlow takes the path of a SavedModel's variables for a pattern."""
    special = set("[\\" if os.name == "posix" else "[") & set(os.path.realpath(path))
    if special:
        problem = f"TensorFlow cannot load a SavedModel with '{min(special)}' in its full path"
        raise ValueError(about(path, f"{problem}; choose another path"))
