"""Limits on what a file may make us allocate."""

from keras_dufp.files.errors import ContentError

DEFAULT_MAX_BYTES = 2 * 1024**3
MAX_TEXT_BYTES = 16 * 1024**2
MAX_NESTING = 32
# Each element of a cell or struct array costs Python objects, however little it holds.
BYTES_PER_ELEMENT = 512


def check_size(what: str, num_bytes: int, max_bytes: int) -> None:
    """Refuses `what` if it needs more than `max_bytes`."""
    if num_bytes > max_bytes:
        raise ContentError(
            f"{what} needs {num_bytes:,} bytes, over the limit of {max_bytes:,}; "
            "split the file or raise max_bytes (--max-bytes)"
        )


def check_nesting(depth: int) -> None:
    """Refuses structs, cells or groups that are nested deeper than any real data set."""
    if depth > MAX_NESTING:
        raise ContentError(
            f"its variables are nested over {MAX_NESTING} levels deep; "
            "save the channels as a variable of their own"
        )
