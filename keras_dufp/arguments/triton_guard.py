"""Keeps PyTorch's CUDA build from crashing beside an older TensorFlow.

That build imports Triton when an optimiser is first made. Triton and TensorFlow each hold an LLVM,
and if TensorFlow is loaded first, Triton binds to the wrong one and the process dies.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from typing import Any

import tensorflow as tf

_FIRST_SAFE_TENSORFLOW = (2, 22)


class _Finder:
    """Finds nothing. It only loads Triton's library just before Python does, bound to itself."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> None:
        if name == "triton._C.libtriton" and (spec := PathFinder.find_spec(name, path)):
            ctypes.CDLL(spec.origin, os.RTLD_DEEPBIND)


def install() -> None:
    release = tuple(map(int, tf.__version__.split(".")[:2]))
    if release < _FIRST_SAFE_TENSORFLOW and hasattr(os, "RTLD_DEEPBIND"):
        sys.meta_path.insert(0, _Finder())
