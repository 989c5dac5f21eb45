# SPDX-License-Identifier: GPL-2.0
"""Checks of the kernel's interfaces that need system calls of their own. Each is a verb."""

import ctypes
import errno
import fcntl
import mmap
import os
import select
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

AT_FDCWD = -100
FAN_FS_ERROR = 0x8000
FAN_MARK_ADD_FILESYSTEM = 0x101
FAN_REPORT_FID = 0x200
FAN_EVENT_INFO_TYPE_ERROR = 5
FS_IOC_GETFSUUID = 0x80111500
FS_IOC_GETFSSYSFSPATH = 0x80811501
PAGE = mmap.PAGESIZE

libc = ctypes.CDLL(None, use_errno=True)


def fails(expected: int, call: Callable[[], object]) -> None:
    try:
        result = call()
    except OSError as error:
        assert error.errno == expected, error
    else:
        raise AssertionError(f"got {result}, not {errno.errorcode[expected]}")


def identity(path: str) -> None:
    """Prints the UUID, or - without one, and the directory in sysfs."""
    root = os.open(path, os.O_RDONLY)
    place = fcntl.ioctl(root, FS_IOC_GETFSSYSFSPATH, bytes(129))
    try:
        answer = fcntl.ioctl(root, FS_IOC_GETFSUUID, bytes(17))
        uuid = answer[1:][: answer[0]].hex()
    except OSError as error:
        assert error.errno == errno.ENOTTY
        uuid = "-"
    print(uuid, place[1:][: place[0]].decode())


def watch(root: str, *paths: str) -> None:
    """Looks each path up, and prints the error that fanotify then reports, or - for none."""
    watcher = libc.fanotify_init(FAN_REPORT_FID, os.O_RDONLY)
    mask = ctypes.c_uint64(FAN_FS_ERROR)
    assert libc.fanotify_mark(watcher, FAN_MARK_ADD_FILESYSTEM, mask, AT_FDCWD, root.encode()) == 0
    for path in paths:
        # A failure is sure to be reported, so only that is waited for at length.
        if not select.select([watcher], [], [], 0.2 if os.path.exists(path) else 30)[0]:
            print("-")
            continue
        event = os.read(watcher, 4096)
        at = struct.unpack_from("H", event, 6)[0]
        while event[at] != FAN_EVENT_INFO_TYPE_ERROR:
            at += struct.unpack_from("H", event, at + 2)[0]
        print(errno.errorcode[struct.unpack_from("i", event, at + 4)[0]])


def read_nowait(path: str) -> None:
    """The file has two pages or more, which are not cached."""
    file = os.open(path, os.O_RDONLY)
    buffer = bytearray(PAGE)
    # A quick device may finish the read-ahead that this starts before the call looks.
    with suppress(BlockingIOError):
        os.preadv(file, [buffer], PAGE, os.RWF_NOWAIT)
    content = os.read(file, 1 << 20)
    assert os.preadv(file, [buffer], PAGE, os.RWF_NOWAIT) == PAGE
    assert buffer == content[PAGE : 2 * PAGE]


def read_would_wait(path: str) -> None:
    """The file is not cached, and its content cannot be read without waiting."""
    for flags in os.O_RDONLY, os.O_RDONLY | os.O_DIRECT:
        file = os.open(path, flags)
        buffer = mmap.mmap(-1, PAGE)
        fails(errno.EAGAIN, lambda: os.preadv(file, [buffer], 0, os.RWF_NOWAIT))  # noqa: B023


def direct_nowait(path: str) -> None:
    """Makes the file, with two written pages, a hole, and another page."""
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_DIRECT)
    old, new, back = (mmap.mmap(-1, 2 * PAGE) for _ in range(3))
    old[:], new[:] = os.urandom(2 * PAGE), os.urandom(2 * PAGE)
    os.pwrite(file, old, 0)
    os.pwrite(file, old, 4 * PAGE)
    os.fsync(file)
    written = os.fstat(file).st_mtime_ns

    def write(offset: int) -> int:
        return os.pwritev(file, [new], offset, os.RWF_NOWAIT)

    # Partly in a hole, in a hole, partly past the end, and past the end.
    for page in 1, 2, 5, 6:
        fails(errno.EAGAIN, lambda: write(page * PAGE))  # noqa: B023
    assert os.preadv(file, [back], 0, os.RWF_NOWAIT) == 2 * PAGE and back[:] == old[:]
    assert os.fstat(file).st_mtime_ns == written
    time.sleep(0.05)
    assert write(0) == 2 * PAGE
    assert os.fstat(file).st_mtime_ns > written
    assert os.preadv(file, [back], 0, os.RWF_NOWAIT) == 2 * PAGE and back[:] == new[:]
    # Dropping a privilege would wait.
    os.fchmod(file, 0o4777)
    os.seteuid(1000)
    fails(errno.EAGAIN, lambda: write(0))
    os.seteuid(0)
    cached = os.open(path, os.O_WRONLY)
    fails(errno.EOPNOTSUPP, lambda: os.pwritev(cached, [new], 0, os.RWF_NOWAIT))


def freeze_open_file(path: str) -> None:
    """Makes a file immutable while it is open for writing, and mapped."""
    file = os.open(path, os.O_RDWR)
    mapping = mmap.mmap(file, 0)
    mapping[0] = ord("X")
    subprocess.run(["chattr", "+i", path], check=True)
    fails(errno.EPERM, lambda: os.write(file, b"Y"))
    fails(errno.EPERM, lambda: os.ftruncate(file, 0))
    if (child := os.fork()) == 0:
        mapping[0] = ord("Y")
        os._exit(0)
    assert os.WIFSIGNALED(os.waitpid(child, 0)[1])
    assert mapping[0] == ord("X")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
