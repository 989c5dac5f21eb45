# SPDX-License-Identifier: GPL-2.0
"""What a full volume promises. Usage, in its root: full.py VERB [ARGUMENT...]"""

import errno
import mmap
import os
import random
import signal
import sys
from collections.abc import Callable
from itertools import count
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20


def until_full(step: Callable[[int], object]) -> int:
    """How often `step` works before it gives ENOSPC."""
    for index in count():
        try:
            step(index)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            break
    return index


def available() -> int:
    info = os.statvfs(".")
    return info.f_bavail * info.f_frsize


def fill() -> None:
    with open("filler", "ab", buffering=0) as filler:
        until_full(lambda _: filler.write(bytes(MIB)))
        until_full(lambda _: filler.write(bytes(512)))
        os.fsync(filler.fileno())


def store(path: str, offset: str) -> None:
    """Stores an X through a shared mapping."""
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[int(offset)] = ord("X")


def scatter(path: str, blocks: str) -> None:
    """Writes every other block of 512 bytes."""
    with open(path, "wb", buffering=0) as file:
        for index in range(int(blocks)):
            os.pwrite(file.fileno(), b"%511d\n" % index, index * KIB)


def shuffle(source: str, target: str) -> None:
    """Copies in pieces and in random order: cached, direct and mapped."""
    content = Path(source).read_bytes()
    offsets = list(range(0, len(content), 4 * KIB))
    random.Random(0).shuffle(offsets)
    cached = os.open(target, os.O_RDWR)
    direct = os.open(target, os.O_RDWR | os.O_DIRECT)
    aligned = mmap.mmap(-1, 4 * KIB)
    with mmap.mmap(cached, 0) as mapping:
        for index, offset in enumerate(offsets):
            piece = content[offset : offset + 4 * KIB]
            if index % 8 == 0:
                aligned[:] = piece
                assert os.pwrite(direct, aligned, offset) == len(piece)
            elif index % 64 == 1:
                mapping[offset : offset + len(piece)] = piece
            else:
                assert os.pwrite(cached, piece, offset) == len(piece)
            if index % 300 == 0:
                os.fsync(cached)
    os.fsync(cached)


def overcommit() -> None:
    """Has a fault refused while accepted content waits. Prints how much that is."""
    Path("mapped").write_bytes(bytes(4 * MIB))
    os.sync()
    store("mapped", "0")
    with open("accepted", "wb", buffering=0) as file:
        accepted = file.write(b"a" * ((available() - 100 * KIB) * 16 // 17))
        if not os.fork():
            for offset in range(0, 4 * MIB, 4 * KIB):
                store("mapped", str(4 * MIB - 1 - offset))
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGBUS
        os.fsync(file.fileno())
    print(accepted)


def crowd() -> None:
    """Leaves only holes that are shorter than an allocation unit, and fills them with files."""
    content = bytes(12 * os.statvfs(".").f_frsize)
    os.mkdir("files")
    large = until_full(lambda index: Path(f"files/large{index}").write_bytes(content))
    os.sync()
    for index in range(0, large, 2):
        os.unlink(f"files/large{index}")
    os.sync()
    promised = os.statvfs(".").f_favail
    made = until_full(lambda index: Path(f"files/{index}").write_bytes(b"small"))
    os.sync()
    assert promised * 0.8 < made <= promised, f"{made} files of {promised}"
    assert available() < 64 * KIB, f"{available()} bytes are left"


VERBS: list[Callable[..., None]] = [fill, store, scatter, shuffle, overcommit, crowd]
{verb.__name__: verb for verb in VERBS}[sys.argv[1]](*sys.argv[2:])
