"""A forked process has TensorFlow's pools but not their threads, and would wait for ever."""

import os

from keras_dufp.algebra import private

_has_lost_threads = False


def refuse_fork() -> None:
    """To be called before TensorFlow gets any work."""
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked after TensorFlow had started, so TensorFlow would hang in it. "
            'Start workers with "spawn": `multiprocessing.get_context("spawn")`, or '
            '`DataLoader(..., multiprocessing_context="spawn")`.'
        )


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = private.has_started()


if os.name == "posix":
    os.register_at_fork(after_in_child=_note_fork)
