"""The names that belong to the C library. A linker lets a program's own replace them in silence."""

import ctypes
import ctypes.util
import os
import re

# Those of ISO C, of POSIX, and those that they include. `-I.` would put ours before them.
_HEADERS = """
    aio alloca assert complex cpio ctype dirent dlfcn endian errno fcntl features fenv float fmtmsg
    fnmatch ftw glob grp iconv immintrin inttypes iso646 langinfo libgen libintl limits locale
    malloc math memory monetary mqueue ndbm netdb nl_types poll pthread pwd regex sched search
    semaphore setjmp signal spawn stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint
    stdio stdlib stdnoreturn string strings syslog tar termios tgmath threads time uchar ulimit
    unistd utime utmpx wchar wctype wordexp xmmintrin
""".split()  # noqa: SIM905
# Macros, types and functions that are linked statically, which no shared library lists.
_UNLISTED = re.compile(
    r"""assert|static_assert|atexit|at_quick_exit|[fl]?stat|fstatat|mknod(at)?|offsetof|sigsetjmp
    |fpclassify|signbit|is(finite|normal|unordered|lessgreater|(less|greater)(equal)?)
    |I|EOF|FILE|NAN|NULL|INFINITY|imaginary|noreturn|thread_local|unreachable|linux|unix
    |(va|atomic|pthread)_\w+|\w+_t""",
    re.VERBOSE,
)


def clash(header: str, *names: str) -> str | None:
    """The first that the C library has. Some file systems ignore the case of a header's name."""
    stems = ("c", "m") if os.name == "posix" else ("ucrtbase",)
    libraries = [ctypes.CDLL(ctypes.util.find_library(stem)) for stem in stems]
    for name in names:
        if _UNLISTED.fullmatch(name) or any(hasattr(x, name) for x in libraries):
            return name
    return header if header.removesuffix(".h").lower() in _HEADERS else None
