"""Messages and progress. Results go to standard output, and all else to standard error."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any


def say(message: str) -> None:
    print("keras-dufp:", " ".join(message.split()), file=sys.stderr, flush=True)


def progress_bar(total: int, label: str, unit: str, initial: int = 0) -> Any:
    """A bar that appears once the work has taken a while. Into a log it writes less often."""
    from tqdm import tqdm

    live = sys.stderr.isatty()
    timing = {"delay": 1, "mininterval": 0.2} if live else {"delay": 10, "mininterval": 10}
    return tqdm(total=total, initial=initial, desc=label, unit=unit, leave=not live, **timing)


@contextmanager
def native_output_hidden(hide: bool) -> Iterator[None]:
    """Drop what TensorFlow's C++ writes to standard error; some of it obeys no log level."""
    if not hide or sys.stderr is not sys.__stderr__:
        yield
        return
    with os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace") as real:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stderr(real):
                yield
        finally:
            os.dup2(real.fileno(), 2)
