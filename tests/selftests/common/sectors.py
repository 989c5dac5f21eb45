# SPDX-License-Identifier: GPL-2.0
"""Usage: sectors.py VERB ARGUMENT...: finds, spoils and reads around single sectors."""

import ctypes
import errno
import mmap
import os
import sys
from collections.abc import Callable
from pathlib import Path

PAGE = mmap.PAGESIZE


def find(image: str, source: str, offset: str) -> None:
    """Prints the 512-byte sector of `image` that holds byte `offset` of the file `source`."""
    print(Path(image).read_bytes().index(Path(source).read_bytes()[int(offset) :][:64]) // 512)


def lost(how: str, path: str, source: str) -> None:
    """Reads each page in turn, and prints the offsets of those that give an error."""
    expected = Path(source).read_bytes()
    file = os.open(path, os.O_RDONLY | (os.O_DIRECT if how == "direct" else 0))
    buffer = mmap.mmap(-1, PAGE)
    mapped = mmap.mmap(file, 0, access=mmap.ACCESS_COPY)
    if how == "huge":
        mapped.madvise(mmap.MADV_HUGEPAGE)
    output, pipe = os.pipe()
    start = ctypes.addressof(ctypes.c_char.from_buffer(mapped))

    def read(at: int) -> bytes:
        return buffer[: os.preadv(file, [buffer], at)]

    def fault(at: int) -> bytes:
        # A fault in the kernel gives EFAULT in place of SIGBUS.
        if ctypes.CDLL(None).write(pipe, ctypes.c_void_p(start + at), PAGE) != PAGE:
            raise OSError(errno.EIO, "fault")
        return os.read(output, PAGE)

    def splice(at: int) -> bytes:
        return os.read(output, os.splice(file, pipe, PAGE, offset_src=at))

    ways: dict[str, Callable[[int], bytes]] = {"mmap": fault, "huge": fault, "splice": splice}
    for at in range(0, len(expected), PAGE):
        try:
            assert ways.get(how, read)(at) == expected[at : at + PAGE], at
        except OSError as error:
            assert error.errno == errno.EIO, error
            print(at)


def spoil(image: str, file_type: str) -> None:
    """Breaks the CRC of each extended file entry of `file_type`."""
    volume = bytearray(Path(image).read_bytes())
    entries = [
        at
        for at in range(0, len(volume), 512)
        if volume[at : at + 2] == b"\x0a\x01" and volume[at + 27] == int(file_type)
    ]
    assert entries
    for at in entries:
        volume[at + 40] ^= 0xFF
    Path(image).write_bytes(volume)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
