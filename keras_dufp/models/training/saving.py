"""Lets Keras write a model beside its target, so that a failure leaves the older one as it was."""

import errno
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keras_dufp.files import atomic_path


def save_whole(save: Callable[[Any, bool], None], filepath: Any, overwrite: bool) -> None:
    """Calls `save(filepath, overwrite)` in a scratch folder, and moves what it wrote into place."""
    if not _is_local(filepath):
        return save(filepath, overwrite)
    path = Path(filepath).absolute()
    if not overwrite and path.exists() and not _may_replace(path):
        return None
    try:
        scratch = tempfile.mkdtemp(prefix=".partial-", dir=path.resolve().parent)
    except PermissionError:
        if path.exists():
            warnings.warn(
                f"{path} is written in place, since no file can be made beside it. "
                "A failure would destroy it.",
                stacklevel=3,
            )
        return save(filepath, True)
    try:
        # The name stays, since it sets the format, and shards are listed under it.
        save(os.path.join(scratch, path.name), True)
        _move_all(Path(scratch), path.parent)
    except ValueError as error:
        error.args = (str(error).replace(os.path.join(scratch, path.name), str(filepath)),)
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return None


def _is_local(filepath: Any) -> bool:
    """Streams, devices, remote stores and missing folders are left to Keras."""
    if not isinstance(filepath, str | os.PathLike) or "://" in str(filepath):
        return False
    path = Path(filepath)
    return path.is_file() or path.is_dir() or (not path.exists() and path.parent.is_dir())


def _may_replace(path: Path) -> bool:
    """Keras asks too, but would only see the scratch folder."""
    question = f"{path} already exists. Overwrite it? [y/n] "
    while (answer := input(question).strip().lower()) not in ("y", "n"):
        pass
    return answer == "y"


def _move_all(scratch: Path, folder: Path) -> None:
    """Shards and unzipped models are several files. The JSON that lists the others goes last."""
    written = sorted(scratch.rglob("*"), key=lambda x: (x.suffix == ".json", x))
    moves = {source: folder / source.relative_to(scratch) for source in written}
    for target in moves.values():
        # A rename would ignore that a file is protected.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
    for source, target in moves.items():
        if source.is_dir():
            target.mkdir(exist_ok=True)
            continue
        if target.is_file():
            shutil.copymode(target, source)
        with atomic_path(target, overwrite=True) as partial:
            shutil.move(source, partial)
