"""`export_model`: writes a model, checks what was written, and only then moves it into place."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import keras

from keras_dufp.export import runtimes, writers
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import files as c_files
from keras_dufp.export.subject import Subject
from keras_dufp.export.verification import verify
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
) -> None:
    """Writes a model for inputs of fixed sizes and any batch size, completely or not at all.

    Outside C, a complex input or output is two float32 ones. So a model from channels to
    beamformers maps `channel_real` and `channel_imag`, `[n, L, K N]`, to `beamformer_real` and
    `beamformer_imag`. An `AdaptiveBeamformer` also takes those link parameters that it has:
    `power`, `[n]`; `noise`, `error_variance` and `weights`, `[n, K]`; `error_covariance_real` and
    `error_covariance_imag`, `[n, K, L, L]`; `antenna_power`, `[n, L]`; `site_power`, `[n, S]`; and
    `serving`, `[n, S, K]`, as 0 and 1. So it does with `circuit_power`, `min_rate`, `demand`,
    the complex `probes`, `probe_floor` and `probe_cap`, but with `max_rate` only if the example
    names it. With floors there is one more output, `shortfall`, `[n]`.

    Other inputs and outputs have the names of their keys in a dict, or of their `keras.Input`, or
    else `input_0`, `output_0` and so on. A SavedModel has this as its signature `serving_default`,
    which needs no XLA. Its signature `serving_xla`, its function `serve_real` and its complex
    `serve` are compiled with XLA.

    C is a source file and a header beside it, which need only a C compiler and libm. Its function
    is named after the file, and takes complex arrays as NumPy's complex64 holds them.

    The export is first run in its runtime and compared with Keras. If that cannot be done, a
    warning says why.

    Args:
        model: One of our models, or any Keras model, with any inputs and outputs.
        path: A directory for a SavedModel, and otherwise a file.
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
        overwrite: Whether to replace an earlier export.

    Raises:
        ImportError: If the format needs an extra that is not installed.
        ValueError: If the format cannot carry a layer or an operation of the `objective`, or the
            export differs from Keras.
    """
    format = format or format_of(path)
    if format not in FORMATS:
        raise ValueError(f"`format` must be one of {FORMATS}. Received: format={format!r}")
    is_saved_model = format == "saved_model"
    check_output(path, overwrite=overwrite, directory=is_saved_model)
    if is_saved_model:
        _check_loadable(path)
    if format == "c":
        c_files.check_paths(path, overwrite)
    subject = Subject(model, antennas, users, bands, example, shared_by_bands)
    if format == "c":
        _export_c(subject, path, overwrite)
        return
    chosen, options = _FORMATS[format], {"jit_compile": jit_compile} if is_saved_model else {}
    with atomic_path(path, overwrite=overwrite) as partial, _reported(subject, path, chosen.title):
        chosen.write(subject, partial, **options)
        # XLA would compile again for a second batch size.
        verify(subject, functools.partial(chosen.run, partial), alone=not is_saved_model)


def _export_c(subject: Subject, path: FilePath, overwrite: bool) -> None:
    with (
        atomic_path(path, overwrite=overwrite) as source,
        atomic_path(c_files.header_path(path), overwrite=overwrite) as header,
        _reported(subject, path, "C", depth=2),
    ):
        files = c_files.Files(subject, path)
        source.write_text(files.source, encoding="utf-8")
        header.write_text(files.header, encoding="utf-8")
        verify(subject, files.run)


@contextlib.contextmanager
def _reported(subject: Subject, path: FilePath, title: str, depth: int = 1) -> Iterator[None]:
    """Turns what went wrong into words for the user, who is `depth` calls away."""
    try:
        yield
    except ExportFailure as failure:
        raise ValueError(failure.explained(title, subject.layers)) from None
    except runtimes.NotChecked as reason:
        warnings.warn(about(path, f"not checked against Keras: {reason}"), stacklevel=3 + depth)


def format_of(path: FilePath) -> str:
    return _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower(), "saved_model")


def _check_loadable(path: FilePath) -> None:
    """TensorFlow takes the path of a SavedModel's variables for a pattern."""
    special = set("[\\" if os.name == "posix" else "[") & set(os.path.realpath(path))
    if special:
        problem = f"TensorFlow cannot load a SavedModel with '{min(special)}' in its full path"
        raise ValueError(about(path, f"{problem}; choose another path"))
