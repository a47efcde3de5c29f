"""Writes results completely or not at all, and never over an input."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from keras_dufp.files.errors import FilePath, about


def check_output(
    path: FilePath,
    *,
    inputs: Iterable[FilePath] = (),
    overwrite: bool = False,
    suffixes: Collection[str] | None = None,
    directory: bool = False,
    parents: bool = False,
) -> None:
    """Refuses an output path that could not or must not be written.

    Args:
        path: Where the result is to go.
        inputs: Files and directories that must survive, even with `overwrite`.
        overwrite: Whether an existing result may be replaced.
        suffixes: The allowed suffixes, in any letter case, or None for all.
        directory: Whether the result is a SavedModel's directory.
        parents: Whether missing folders are to be made.

    Raises:
        ValueError: If the suffix is wrong or the result would replace an input.
        OSError: If the parent cannot be written to, or something at `path` must not be replaced.
    """
    if not os.fspath(path):
        raise ValueError("the output path is empty; give a file name")
    if suffixes is not None and Path(path).suffix.lower() not in [s.lower() for s in suffixes]:
        raise ValueError(about(path, f"unsupported suffix; use one of {', '.join(suffixes)}"))
    target = _resolve(path)
    if not (parents or os.path.isdir(target.parent)):
        problem = f"there is no directory {target.parent}; create it first"
        raise FileNotFoundError(about(path, problem))
    # Permission bits miss read-only mounts and access lists; only trying tells.
    _scratch(path).cleanup()
    for source in inputs:
        _check_spares_input(path, target, source)
    if directory:
        _check_directory(path, target, overwrite)
    else:
        _check_file(path, target, overwrite)


@contextmanager
def atomic_path(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yields a path of the same name in a scratch folder, and moves all in that into place.

    Nothing moves unless the block succeeds. It may write a file or a directory, and more beside it.
    Only files of the same names are replaced, and each keeps its permissions. Folders are made.

    Args:
        path: Where the result is to go. A symbolic link is followed.
        overwrite: Whether to replace existing files.

    Raises:
        OSError: If the result cannot be written, or a file in its way must not be replaced.
    """
    given = Path(os.path.abspath(os.path.expanduser(path)))
    with _scratch(path) as scratch:
        (new := Path(scratch, "new")).mkdir()
        yield new / given.name
        if not (written := list(new.iterdir())):
            raise FileNotFoundError(about(path, "nothing was written"))
        # The named file goes last, since it may list the others.
        written.sort(key=lambda x: x.name == given.name)
        places = {x: path if x.name == given.name else Path(path).parent / x.name for x in written}
        moves = [m for x, to in places.items() for m in _moves(x, _resolve(to), overwrite)]
        for file in filter(Path.is_file, new.rglob("*")):
            with suppress(PermissionError), file.open("rb+") as stream:
                os.fsync(stream.fileno())
        _resolve(path).parent.mkdir(parents=True, exist_ok=True)
        _move_all(moves, Path(scratch))


def _resolve(path: FilePath) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _scratch(path: FilePath) -> tempfile.TemporaryDirectory:
    """In the nearest folder that exists, since a rename cannot leave a file system."""
    target = _resolve(path)
    try:
        with suppress(FileNotFoundError):
            target.stat()
        folder = next(filter(Path.is_dir, [target, *target.parents]))
        return tempfile.TemporaryDirectory(prefix=".partial-", dir=folder)
    except OSError as error:
        problem = f"cannot be written ({error.strerror}); choose another path"
        raise type(error)(about(path, problem)) from None


def _check_spares_input(path: FilePath, target: Path, source: FilePath) -> None:
    resolved = _resolve(source)
    if not (target.exists() and resolved.exists()):
        return
    if target.samefile(resolved):
        relation = "is"
    elif any(map(target.samefile, resolved.parents)):
        relation = "contains"
    elif any(map(resolved.samefile, target.parents)):
        relation = "is part of"
    else:
        return
    problem = f"it {relation} the input {os.fspath(source)}, which is never replaced"
    raise ValueError(about(path, f"{problem}; choose another path"))


def _check_directory(path: FilePath, target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(about(path, "it is a file; choose a new directory"))
    if (target / "saved_model.pb").is_file():
        _check_file(Path(path, "saved_model.pb"), target / "saved_model.pb", overwrite)
    elif any(target.glob("*")):
        problem = "it holds other files, and no SavedModel to replace; choose a new directory"
        raise FileExistsError(about(path, problem))


def _check_file(path: FilePath, target: Path, overwrite: bool) -> None:
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(about(path, "it is a directory; give a file name"))
    if not target.exists():
        return
    if not target.is_file():
        raise FileExistsError(about(path, "it is a pipe or a device; choose another path"))
    if not overwrite:
        problem = "it already exists; choose another path or pass overwrite=True (--overwrite)"
        raise FileExistsError(about(path, problem))
    # A rename would ignore that.
    if not os.access(target, os.W_OK):
        raise PermissionError(about(path, "it is write-protected; choose another path"))


def _moves(source: Path, target: Path, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """A new directory moves whole. One that exists may hold the user's files, so it stays."""
    if source.is_dir() and target.is_dir():
        for each in sorted(source.iterdir(), key=lambda x: (x.is_file(), x)):
            yield from _moves(each, target / each.name, overwrite)
        return
    _check_file(target, target, overwrite)
    if target.exists():
        if source.is_dir():
            raise NotADirectoryError(about(target, "it is a file; choose a new directory"))
        _copy_permissions(target, source)
    yield source, target


def _copy_permissions(old: Path, new: Path) -> None:
    if os.name == "posix":
        # Only a member may give a file to a group, and only root to another user.
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    # Unlike `copymode`, this keeps access lists.
    shutil.copystat(old, new)
    os.utime(new)


def _move_all(moves: list[tuple[Path, Path]], scratch: Path) -> None:
    """If one fails, those before it are undone."""

    def move(source: Path, target: Path) -> None:
        undo.callback(move_back, source, target)
        os.replace(source, target)

    def move_back(source: Path, target: Path) -> None:
        if not os.path.lexists(source):
            os.replace(target, source)

    with ExitStack() as undo:
        for index, (source, target) in enumerate(moves[:-1]):
            if target.exists():
                move(target, scratch / str(index))
            move(source, target)
        for source, target in moves[-1:]:
            os.replace(source, target)
        undo.pop_all()
