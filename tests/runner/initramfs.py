# SPDX-License-Identifier: GPL-2.0
"""The guest's root: an empty Debian tree whose /usr is mounted from the host."""

import os
import shlex
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path

from .products import USERLAND

Entry = tuple[str, int, bytes]

_DIRECTORIES = (
    "dev etc etc/alternatives home media mnt modules opt opt/udf_rs proc root run run/lock"
    " run/work sys tmp usr var"
)
_LINKS = {
    **{name: f"usr/{name}" for name in ("bin", "lib", "lib64", "sbin")},
    "etc/mtab": "/proc/self/mounts",
    "etc/os-release": "/usr/lib/os-release",
    "var/run": "/run",
    "var/tmp": "/tmp",
}
_COPIES = {
    "init": Path(__file__).with_name("init"),
    "busybox": USERLAND / "bin/busybox",
    # The loader passes over a cache's entries for another architecture.
    "etc/ld.so.cache": Path("/etc/ld.so.cache"),
    "etc/mke2fs.conf": Path("/etc/mke2fs.conf"),
    "etc/passwd": Path("/usr/share/base-passwd/passwd.master"),
    "etc/group": Path("/usr/share/base-passwd/group.master"),
}


def _entries(environment: Mapping[str, str], share: bool, kernel: Path) -> Iterator[Entry]:
    for name in _DIRECTORIES.split() + ["share"] * share:
        yield name, stat.S_IFDIR | 0o755, b""
    for name, target in _LINKS.items():
        yield name, stat.S_IFLNK | 0o777, target.encode()
    for name, source in _COPIES.items():
        mode = 0o644 if name.startswith("etc/") else 0o755
        yield name, stat.S_IFREG | mode, source.read_bytes()
    for module in kernel.glob("modules/*.ko"):
        yield f"modules/{module.name}", stat.S_IFREG | 0o644, module.read_bytes()
    for link in Path("/etc/alternatives").iterdir():
        if link.is_symlink() and "/man/" not in (target := os.readlink(link)):
            yield f"etc/alternatives/{link.name}", stat.S_IFLNK | 0o777, os.fsencode(target)
    settings = "".join(f"{name}={shlex.quote(value)}\n" for name, value in environment.items())
    yield "etc/environment", stat.S_IFREG | 0o644, os.fsencode(settings)
    yield "etc/fstab", stat.S_IFREG | 0o644, b""
    yield "TRAILER!!!", 0, b""


def archive(environment: Mapping[str, str], share: bool, kernel: Path) -> bytes:
    """The root as a "newc" cpio archive."""
    output = bytearray()
    for inode, (name, mode, data) in enumerate(_entries(environment, share, kernel), 1):
        path = os.fsencode(name) + b"\0"
        fields = (inode, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)
        header = b"070701" + b"".join(b"%08x" % field for field in fields)
        for part in header + path, data:
            output += part + bytes(-len(part) % 4)
    return bytes(output)
