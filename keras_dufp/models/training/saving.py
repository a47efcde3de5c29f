"""Lets Keras write a model beside its target, so that a failure leaves the older one as it was."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keras_dufp.files import atomic_path


def save_whole(save: Callable[[Any, bool], None], filepath: Any, overwrite: bool) -> None:
    """Calls `save(filepath, overwrite)` in a scratch folder, and moves what it wrote into place."""
    if not _is_local(filepath):
        return save(filepath, overwrite)
    if not overwrite and os.path.exists(filepath) and not _may_replace(filepath):
        return None
    with atomic_path(filepath, overwrite=True) as partial:
        try:
            return save(str(partial), True)
        except ValueError as error:
            error.args = (str(error).replace(str(partial), str(filepath)),)
            raise


def _is_local(filepath: Any) -> bool:
    """Streams, devices, remote stores and missing folders are left to Keras."""
    if not isinstance(filepath, str | os.PathLike) or "://" in str(filepath):
        return False
    path = Path(filepath)
    return path.is_file() or path.is_dir() or (not path.exists() and path.parent.is_dir())


def _may_replace(path: Any) -> bool:
    """Keras asks too, but would only see the scratch folder."""
    question = f"{path} already exists. Overwrite it? [y/n] "
    while (answer := input(question).strip().lower()) not in ("y", "n"):
        pass
    return answer == "y"
