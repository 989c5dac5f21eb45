# SPDX-License-Identifier: GPL-2.0
"""Processes that race on one volume. Usage: racers.py FILE STEPS SEED PROGRAM [ARGUMENT...]

Two own alternate slots of the file's head, and check them: one through a mapping, the other with
read and write. A third resizes and renames the file, a fourth has the kernel fault on its tail,
which may be gone, and a fifth is the program. Their parent freezes the volume and drops caches.
"""

import errno
import fcntl
import mmap
import os
import sys
import time
from collections.abc import Callable

FIFREEZE = 0xC0045877
FITHAW = 0xC0045878
HEAD = 128 << 10
SLOT = 1000
SLOTS = HEAD // SLOT // 2

name, steps, state = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
file = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL)
direct = os.open(name, os.O_RDONLY | os.O_DIRECT)
os.ftruncate(file, 2 * HEAD)
mapping = memoryview(mmap.mmap(file, 2 * HEAD))


def below(limit: int) -> int:
    """A seeded choice. Importing `random` takes seconds under emulation."""
    global state
    state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
    return (state >> 33) % limit


def own(first: int, load: Callable[[int], bytes], store: Callable[[int, bytes], object]) -> None:
    expected = {first + 2 * SLOT * index: bytes(SLOT) for index in range(SLOTS)}
    for step in range(steps):
        at = first + 2 * SLOT * below(SLOTS)
        assert load(at) == expected[at], f"step {step}: wrong content at {at}"
        expected[at] = bytes([1 + step % 255]) * SLOT
        store(at, expected[at])
        # Gives the others the time to write the page out and drop it.
        if step % 8 == 0:
            os.fdatasync(file)
    assert all(load(at) == content for at, content in expected.items()), "wrong content at the end"


def through_mapping() -> None:
    def store(at: int, content: bytes) -> None:
        mapping[at : at + SLOT] = content

    own(0, lambda at: bytes(mapping[at : at + SLOT]), store)


def through_calls() -> None:
    own(SLOT, lambda at: os.pread(file, SLOT, at), lambda at, content: os.pwrite(file, content, at))


def disturb() -> None:
    for _ in range(steps // 4):
        os.ftruncate(file, HEAD + below(HEAD))
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        os.link(name, f"{name}.twin")
        os.unlink(name)
        os.rename(f"{name}.twin", name)


def fault() -> None:
    for _ in range(steps // 2):
        page = mapping[HEAD + below(HEAD) // mmap.PAGESIZE * mmap.PAGESIZE :][: mmap.PAGESIZE]
        try:
            if below(3):
                os.preadv((file, direct)[below(2)], [page], 0)
            else:
                os.pwrite(file, page, HEAD + below(HEAD))
        except OSError as error:
            if error.errno != errno.EFAULT:
                raise


def program() -> None:
    os.execvp(sys.argv[4], sys.argv[4:])


ROLES = through_mapping, through_calls, disturb, fault, program
for role in ROLES:
    state += 1
    if os.fork() == 0:
        role()
        sys.exit()

statuses: list[int] = []
drop_caches = os.open("/proc/sys/vm/drop_caches", os.O_WRONLY)
while len(statuses) < len(ROLES):
    time.sleep(0.2)
    fcntl.ioctl(file, FIFREEZE)
    fcntl.ioctl(file, FITHAW)
    os.pwrite(drop_caches, b"3", 0)
    while len(statuses) < len(ROLES) and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        statuses.append(os.waitstatus_to_exitcode(ended[1]))
assert not any(statuses), f"the processes ended with {statuses}"
