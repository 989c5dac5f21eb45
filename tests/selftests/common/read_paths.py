# SPDX-License-Identifier: GPL-2.0
"""Reads files in every way that Linux has, and checks that all ways agree with read(2).

For each file it prints the size, a CRC, the runs of data that lseek finds, and the
extents that FIEMAP gives. DEVICE, where FIEMAP points, must hold the same bytes.
"""

import errno
import fcntl
import mmap
import os
import struct
import sys
import zlib
from collections.abc import Callable, Iterator

FS_IOC_FIEMAP = 0xC020660B
FIEMAP_HEAD = struct.Struct("QQIIII")
FIEMAP_EXTENT = struct.Struct("QQQ16xI12x")
MAX_EXTENTS = 256
LAST, UNKNOWN, ENCODED, INLINE, UNWRITTEN = 0x1, 0x2, 0x8, 0x200, 0x800


def by_pieces(file: int, size: int) -> bytes:
    """Backwards and out of step with the blocks, so that no read is served by read-ahead."""
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
    pieces = [os.pread(file, 5003, offset) for offset in reversed(range(0, size, 5003))]
    return b"".join(reversed(pieces))


def by_mmap(file: int, size: int) -> bytes:
    with mmap.mmap(file, size, prot=mmap.PROT_READ) as shared:
        return shared[:]


def by_private_mmap(file: int, size: int) -> bytes:
    with mmap.mmap(file, size, flags=mmap.MAP_PRIVATE) as private:
        content = private[:]
        private[0] ^= 0xFF
        assert os.pread(file, 1, 0) == content[:1], "a private change reached the file"
    return content


def by_splice(file: int, _size: int) -> bytes:
    (source, sink), content = os.pipe(), b""
    while count := os.splice(file, sink, 1 << 16):
        content += os.read(source, count)
    return content


def by_direct_io(file: int, size: int) -> bytes:
    fcntl.fcntl(file, fcntl.F_SETFL, os.O_DIRECT)
    step, content = 3 * mmap.PAGESIZE, b""
    with mmap.mmap(-1, step) as aligned:
        for offset in range(0, size + step, step):
            count = os.preadv(file, [aligned], offset)
            content += aligned[:count]
    return content


def cold(path: str, way: Callable[[int, int], bytes]) -> bytes:
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return way(file.fileno(), os.stat(path).st_size)


def data_runs(file: int) -> Iterator[tuple[int, int]]:
    end = 0
    while True:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO, error
            return
        end = os.lseek(file, start, os.SEEK_HOLE)
        yield start, end


def extents(file: int) -> list[tuple[int, int, int, int]]:
    """The offset in the file, the offset on the device, the length and the flags of each."""
    request = bytearray(FIEMAP_HEAD.pack(0, 2**64 - 1, 0, 0, MAX_EXTENTS, 0))
    request += bytes(MAX_EXTENTS * FIEMAP_EXTENT.size)
    fcntl.ioctl(file, FS_IOC_FIEMAP, request)
    count = FIEMAP_HEAD.unpack_from(request)[3]
    return list(FIEMAP_EXTENT.iter_unpack(request[FIEMAP_HEAD.size :]))[:count]


def examine(path: str, device: int) -> str:
    content = cold(path, lambda file, size: os.read(file, size + 1))
    for way in by_pieces, by_mmap, by_private_mmap, by_splice, by_direct_io:
        assert cold(path, way) == content, f"{path} differs {way.__name__}"

    with open(path, "rb", buffering=0) as file:
        # Cached pages of an unwritten extent count as data.
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        runs, mapped = list(data_runs(file.fileno())), extents(file.fileno())
    rebuilt = bytearray(len(content))
    for start, end in runs:
        rebuilt[start:end] = content[start:end]
    assert rebuilt == content, f"{path} has data in a hole"

    kinds = ""
    for offset, address, length, flags in mapped:
        if not flags & (UNKNOWN | ENCODED | INLINE | UNWRITTEN):
            part = content[offset : offset + length]
            assert os.pread(device, len(part), address) == part, f"{path} is not at {address}"
        names = ((INLINE, "i"), (UNWRITTEN, "u"), (UNKNOWN | ENCODED, "e"))
        kinds += next((name for flag, name in names if flags & flag), "d")
    assert mapped[-1][3] & LAST, f"{path} has no last extent"
    data = sum(end - start for start, end in runs)
    return f"size={len(content)} crc={zlib.crc32(content):08x} data={data} extents={kinds}"


if __name__ == "__main__":
    for name in sys.argv[2:]:
        print(os.path.basename(name), examine(name, os.open(sys.argv[1], os.O_RDONLY)))
