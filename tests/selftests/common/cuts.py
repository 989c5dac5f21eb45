# SPDX-License-Identifier: GPL-2.0
"""Usage: cuts.py VERB IMAGE ARGUMENT...

Changes the volume on /mnt, and copies its IMAGE as a power cut would leave it. The copy is made
at once, so that the idle timer has no time to hide a missing commit.
"""

import os
import shutil
import struct
import subprocess
import sys
from collections.abc import Callable

ANYBODY = 0xFFFFFFFF
# user::rw-, user:1005:r--, group::r--, mask::r--, other::---
ENTRIES = [(1, 6, ANYBODY), (2, 4, 1005), (4, 4, ANYBODY), (16, 4, ANYBODY), (32, 0, ANYBODY)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in ENTRIES)
FILE = "/mnt/file"

Changes = dict[str, Callable[[], object]]


def through_file(flags: int) -> Changes:
    """The changes that are made through a descriptor opened with `flags`."""
    flags |= os.O_RDWR
    file = os.open(FILE, flags)
    return {
        "append": lambda: os.pwrite(file, b"x" * 9000, os.fstat(file).st_size),
        "ftruncate": lambda: os.ftruncate(file, 5000),
        "fallocate": lambda: os.posix_fallocate(file, 0, 40000),
        "empty": lambda: os.open(FILE, flags | os.O_TRUNC),
        "write": lambda: os.pwrite(file, b"y" * 9000, 0),
        "create": lambda: os.open("/mnt/new", flags | os.O_CREAT),
    }


def by_name() -> Changes:
    return {
        "overwrite": lambda: os.pwrite(os.open(FILE, os.O_WRONLY), b"z", 0),
        "truncate": lambda: os.truncate(FILE, 7000),
        "chmod": lambda: os.chmod(FILE, 0o600),
        "chown": lambda: os.chown(FILE, 12, 34),
        "utimes": lambda: os.utime(FILE, (1000, 2000)),
        "stream": lambda: os.setxattr(FILE, "user.note", b"text"),
        "attribute": lambda: os.setxattr(FILE, "trusted.note", b"text"),
        "removexattr": lambda: os.removexattr(FILE, "user.note"),
        "acl": lambda: os.setxattr(FILE, "system.posix_acl_access", ACL),
        "link": lambda: os.link(FILE, "/mnt/link"),
        "rename": lambda: os.rename("/mnt/link", "/mnt/moved"),
        "unlink": lambda: os.unlink("/mnt/moved"),
    }


def each_change(image: str, how: str) -> None:
    """Leaves NAME.img and the tree that it should hold, NAME.dump, for each kind of change."""
    changes = through_file(0) | by_name() if how == "sync" else through_file(getattr(os, how))
    for name, change in changes.items():
        change()
        shutil.copyfile(image, f"{name}.img")
        with open(f"{name}.dump", "wb") as dump:
            subprocess.run(
                ["fsprobe", "dump", "/mnt", "-blocks", "-atime"], stdout=dump, check=True
            )


def rewrite(image: str, source: str, *paths: str) -> None:
    """Copies `source` over the files, syncs only another, and leaves cut.img."""
    for path in paths:
        shutil.copyfile(source, path)
    os.write(os.open("/mnt/other", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_SYNC), b".")
    shutil.copyfile(image, "cut.img")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
