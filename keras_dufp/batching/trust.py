"""Whether only this user, and root, can have put machine code where it is."""

import os
import stat
from pathlib import Path


def check_private(path: Path) -> None:
    """Raises `PermissionError` if others can write to `path`, or put something in its place."""
    if os.name != "posix":
        return
    real = path.resolve()
    # Whoever can change a link on the way chooses the place.
    for each in (real, *real.parents, path, *path.parents):
        status = each.lstat()
        if status.st_uid not in (0, os.geteuid()):
            problem = f"{each} belongs to another user. Choose a folder of your own"
        elif _is_open(status, is_above=each != real):
            problem = f"others can write to {each}. Run `chmod go-w` on it, or choose another"
        else:
            continue
        raise PermissionError(f"Machine code is not loaded from {path}: {problem}.")


def _is_open(status: os.stat_result, is_above: bool) -> bool:
    mode = status.st_mode
    # In a sticky folder, such as /tmp, others can add entries but not replace ours.
    if stat.S_ISLNK(mode) or (is_above and mode & stat.S_ISVTX):
        return False
    if mode & stat.S_IWGRP and not (is_above and _is_own_group(status.st_gid)):
        return True
    return bool(mode & stat.S_IWOTH)


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their folders."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(gid)
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
