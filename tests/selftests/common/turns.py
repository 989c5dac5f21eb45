# SPDX-License-Identifier: GPL-2.0
"""Usage: turns.py DEVICE SEED TURNS

udf_rs and the C driver take turns at seeded random operations. After each turn both must read
the same, before and after `fsck.udf_rs -y`.
"""

import ctypes
import hashlib
import os
import random
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path("/mnt")
ACL = "system.posix_acl_access"
KEEP_SIZE, PUNCH_HOLE = 1, 2
LIBC = ctypes.CDLL(None, use_errno=True)
# By name, since the drivers number their inodes differently.
PREALLOCATED: dict[str, bool] = {}

Attributes = dict[str, bytes]
Contents = dict[str, tuple[int, str]]


def call(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def mounted(device: str, driver: str, *, writable: bool) -> Iterator[None]:
    read_only, strict_atime = 1, 1 << 24
    flags = strict_atime if writable else read_only
    call(LIBC.mount(device.encode(), bytes(ROOT), driver.encode(), flags, None))
    try:
        yield
    finally:
        call(LIBC.umount(bytes(ROOT)))


def acl(users: int) -> bytes:
    named = [(2, 4, 1000 + user) for user in range(users)]
    entries = [(1, 6, -1), *named, (4, 4, -1), (16, 4, -1), (32, 4, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def change(rng: random.Random, attributes: dict[str, Attributes], *, is_ours: bool) -> None:
    path = ROOT / str(rng.randrange(8))
    known = attributes.setdefault(path.name, {})
    length = rng.choice([1, 300, 512, 2048, rng.randrange(1, 3000), rng.randrange(1, 20000)])
    with open(os.open(path, os.O_RDWR | os.O_CREAT), "r+b", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        inside = rng.randrange(size + 1)
        match rng.randrange(11 if is_ours else 8):
            case 0 | 1:
                os.pwrite(file.fileno(), rng.randbytes(length), size)
            case 2:
                os.pwrite(file.fileno(), rng.randbytes(length), size + rng.randrange(9000))
            case 3:
                os.pwrite(file.fileno(), rng.randbytes(length), inside)
            case 4:
                file.truncate(inside)
            # The C driver warns in the kernel log if it is to grow a file into preallocated blocks.
            case 5 if not is_ours and PREALLOCATED.get(path.name):
                os.pwrite(file.fileno(), bytes(1), size + length)
            case 5:
                file.truncate(size + length)
            case 6:
                # Enough extents for continuation blocks.
                for step in range(rng.choice([3, 40])):
                    os.pwrite(file.fileno(), b"x", inside + step * 4500)
            case 7:
                target = path.with_name(str(rng.randrange(8)))
                path.rename(target)
                attributes[target.name] = attributes.pop(path.name)
                PREALLOCATED[target.name] = PREALLOCATED.pop(path.name, False)
            case 8:
                mode = rng.choice([0, KEEP_SIZE, KEEP_SIZE, KEEP_SIZE | PUNCH_HOLE])
                PREALLOCATED[path.name] = True
                span = ctypes.c_long(inside), ctypes.c_long(length * 3)
                call(LIBC.fallocate(file.fileno(), mode, *span))
            case 9:
                known[ACL] = acl(rng.choice([1, 8, 20, 300]))
                os.setxattr(path, ACL, known[ACL])
            case _:
                name = rng.choice(["user.a", "user.b", "trusted.c", "trusted.d"])
                known[name] = rng.randbytes(rng.choice([10, 100, 3000]))
                os.setxattr(path, name, known[name])


def contents() -> Contents:
    files = {path.name: path.read_bytes() for path in ROOT.iterdir() if path.is_file()}
    return {name: (len(data), hashlib.sha256(data).hexdigest()[:8]) for name, data in files.items()}


def expect(found: object, expected: object, what: str) -> None:
    if found != expected:
        sys.exit(f"{what}:\n{found}\nis not\n{expected}")


def compare(device: str, expected: Contents, attributes: dict[str, Attributes], when: str) -> None:
    with mounted(device, "udf_rs", writable=False):
        expect(contents(), expected, f"{when}: our reading")
        for name, known in attributes.items():
            found = {key: os.getxattr(ROOT / name, key) for key in os.listxattr(ROOT / name)}
            expect(found, known, f"{when}: the attributes of {name}")


def main(device: str, seed: str, turns: str) -> None:
    rng = random.Random(int(seed))
    attributes: dict[str, Attributes] = {}
    for turn in range(int(turns)):
        driver = ("udf_rs", "udf")[turn % 2]
        with mounted(device, driver, writable=True):
            for _ in range(25):
                change(rng, attributes, is_ours=driver == "udf_rs")
            written = contents()
        with mounted(device, "udf", writable=False):
            expected = contents()
        # The C driver does not always record what it was given.
        if driver == "udf_rs":
            expect(expected, written, f"turn {turn}: the C driver's reading")
        compare(device, expected, attributes, f"turn {turn}")
        # Half of the time, the drivers go on with what they left each other.
        recorded = Path(device).read_bytes() if rng.randrange(2) else None
        status = subprocess.run(["fsck.udf_rs", "-y", device], check=False).returncode
        expect(status & ~1, 0, f"turn {turn}: the status of fsck")
        with mounted(device, "udf", writable=False):
            expect(contents(), expected, f"turn {turn} and fsck: the C driver's reading")
        compare(device, expected, attributes, f"turn {turn} and fsck")
        if recorded:
            Path(device).write_bytes(recorded)


if __name__ == "__main__":
    main(*sys.argv[1:])
