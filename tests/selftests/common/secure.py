# SPDX-License-Identifier: GPL-2.0
"""Every way to reach a file, for the selftests of Secure UDF. Each prints what came of it."""

import ctypes
import errno
import mmap
import os
import struct
import subprocess
import sys
from collections.abc import Callable

AT_FDCWD = -100
HANDLE_LEN = 128

libc = ctypes.CDLL(None, use_errno=True)

Ways = dict[str, Callable[[], object]]


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def outcome(ways: Ways) -> str:
    """The error that all the ways give, or else what each gave."""
    results = {}
    for name, way in ways.items():
        try:
            way()
            results[name] = "ok"
        except OSError as error:
            results[name] = errno.errorcode[error.errno or 0]
    distinct = set(results.values())
    return distinct.pop() if len(distinct) == 1 else str(results)


def open_by_handle(path: str) -> int:
    handle = ctypes.create_string_buffer(struct.pack("I", HANDLE_LEN), 8 + HANDLE_LEN)
    mount = ctypes.byref(ctypes.c_int())
    checked(libc.name_to_handle_at(AT_FDCWD, path.encode(), handle, mount, 0))
    return checked(libc.open_by_handle_at(os.open("/mnt", os.O_RDONLY), handle, os.O_RDONLY))


def by_name(path: str) -> str:
    return outcome(
        {
            "open": lambda: os.open(path, os.O_RDONLY),
            "open for writing": lambda: os.open(path, os.O_WRONLY | os.O_TRUNC),
            "O_DIRECT": lambda: os.open(path, os.O_RDONLY | os.O_DIRECT),
            "handle": lambda: open_by_handle(path),
            "truncate": lambda: os.truncate(path, 0),
            "get stream": lambda: os.getxattr(path, "user.note"),
            "get window": lambda: os.getxattr(path, "user.udf_rs.stream/0/note"),
            "export": lambda: os.getxattr(path, "system.udf_rs.export/0/"),
            "set stream": lambda: os.setxattr(path, "user.note", b"x"),
            "remove stream": lambda: os.removexattr(path, "user.note"),
            "set attribute": lambda: os.setxattr(path, "trusted.x", b"x"),
            "unprotect": lambda: os.setxattr(path, "system.udf_rs.policy", bytes(48)),
            "chmod": lambda: os.chmod(path, 0o777),
            "chown": lambda: os.chown(path, 1, 1),
            "utime": lambda: os.utime(path),
            "link": lambda: os.link(path, path + ".link"),
            "rename": lambda: os.rename(path, path + ".new"),
            "unlink": lambda: os.unlink(path),
        }
    )


def reading(file: int, direct: int) -> Ways:
    return {
        "read": lambda: os.pread(file, 4096, 0),
        "O_DIRECT": lambda: os.preadv(direct, [mmap.mmap(-1, 4096)], 0),
        "splice": lambda: os.splice(file, os.pipe()[1], 4096, offset_src=0),
        "sendfile": lambda: os.sendfile(os.memfd_create("sink"), file, 0, 4096),
    }


def refusals(*paths: str) -> None:
    """Tries all that can be done to each file by its name."""
    print(*map(by_name, paths))


def contents(*paths: str) -> None:
    """Reads the start of each file in every way, the last of them through a mapping."""
    results = []
    for path in paths:
        file = os.open(path, os.O_RDONLY)
        results.append(outcome(reading(file, os.open(path, os.O_RDONLY | os.O_DIRECT))))
        if not (child := os.fork()):
            os._exit(mmap.mmap(file, 1, prot=mmap.PROT_READ)[0] & 0)
        results.append("SIGBUS" if os.WIFSIGNALED(os.waitpid(child, 0)[1]) else "mapped")
    print(*results)


def after(path: str, *command: str) -> None:
    """Opens a file and uses it, runs a command, and uses the same descriptors again."""
    file, direct = os.open(path, os.O_RDWR), os.open(path, os.O_RDONLY | os.O_DIRECT)
    size = os.fstat(file).st_size
    ways = reading(file, direct) | {
        "mmap": lambda: mmap.mmap(file, 1).close(),
        "write": lambda: os.pwrite(file, b"t", 0),
        "ftruncate": lambda: os.ftruncate(file, size),
    }
    before = outcome(ways)
    subprocess.run(command, check=True)
    print(before, outcome(ways))


def unmapped(path: str, *command: str) -> None:
    """Maps a file and reads it, runs a command, and reads the same mapping again."""
    if not (child := os.fork()):
        mapping = mmap.mmap(os.open(path, os.O_RDONLY), 1, prot=mmap.PROT_READ)
        first = mapping[0]
        subprocess.run(command, check=True)
        os._exit(mapping[0] ^ first)
    print("SIGBUS" if os.WIFSIGNALED(os.waitpid(child, 0)[1]) else "mapped")


if __name__ == "__main__":
    verbs: dict[str, Callable[..., None]] = {
        verb.__name__: verb for verb in (refusals, contents, after, unmapped)
    }
    verbs[sys.argv[1]](*sys.argv[2:])
