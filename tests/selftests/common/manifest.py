# SPDX-License-Identifier: GPL-2.0
"""Prints all that a user can see of a tree: manifest.py DIR.

The four parts are the files, the directories, the SHA-256 of each regular file, and the
extended attributes as `getfattr -e hex` shows them.
"""

import hashlib
import os
import stat
import sys
from collections.abc import Iterator


def walk(folder: str) -> Iterator[str]:
    for name in os.listdir(folder):
        path = f"{folder}/{name}"
        yield path
        if stat.S_ISDIR(os.lstat(path).st_mode):
            yield from walk(path)


def describe(path: str, found: os.stat_result) -> str:
    kind = stat.filemode(found.st_mode)[0].replace("-", "f")
    start = f"{kind} {stat.S_IMODE(found.st_mode):o} {found.st_uid}:{found.st_gid}"
    seconds, nanoseconds = divmod(found.st_mtime_ns, 10**9)
    end = f"{seconds}.{nanoseconds:09}0 {path}"
    if kind == "d":
        return f"{start} {end}"
    target = os.readlink(path) if kind == "l" else ""
    return f"{start} {found.st_nlink} {found.st_size} {end} -> {target}"


def digest(path: str) -> str:
    with open(path, "rb") as file:
        return f"{hashlib.sha256(file.read()).hexdigest()}  {path}"


def attributes(path: str) -> list[str]:
    lines = [f"{name}=0x{os.getxattr(path, name).hex()}" for name in sorted(os.listxattr(path))]
    return [f"# file: {path.removeprefix('./')}", *lines, ""] if lines else []


def main() -> None:
    os.chdir(sys.argv[1])
    tree = {path: os.lstat(path) for path in sorted(walk("."), key=os.fsencode)}
    described = (describe(path, found) for path, found in tree.items())
    lines = sorted(described, key=lambda line: (line.startswith("d"), os.fsencode(line)))
    lines += [digest(path) for path, found in tree.items() if stat.S_ISREG(found.st_mode)]
    for path, found in tree.items():
        if not stat.S_ISLNK(found.st_mode):
            lines += attributes(path)
    sys.stdout.buffer.write(os.fsencode("".join(f"{line}\n" for line in lines)))


main()
