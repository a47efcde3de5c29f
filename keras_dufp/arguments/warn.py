"""Warnings that point at the user's own line."""

import inspect
import itertools
import traceback
import warnings

_OURS = ("keras_dufp.", "tensorflow.", "keras.")


def warn_caller(message: str) -> None:
    """At the first line outside this package, and outside the frameworks' wrappers of it."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    depth = len(list(itertools.takewhile(lambda x: x.startswith(_OURS), modules)))
    warnings.warn(message, stacklevel=depth + 1)
