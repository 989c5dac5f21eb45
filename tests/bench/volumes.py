# SPDX-License-Identifier: GPL-2.0
"""Makes volumes on the host."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from runner.products import RunError

from .steps import Step
from .subjects import Subject

# A size that stands for the rig's own, which is ample for every row.
AMPLE = 0


@dataclass(frozen=True)
class Content:
    """A folder that `write(folder, size)` fills."""

    write: Callable[[Path, int], None]
    size: int


@dataclass(frozen=True)
class Volume:
    """What a sample starts from. Each is made once, and drivers of one format share it."""

    mebibytes: int
    content: Content | None = None
    options: tuple[str, ...] = ()
    """More arguments for mkfs.udf_rs."""
    history: tuple[Step, ...] = ()
    """Steps that the guest takes on the mounted volume first."""
    writer: str = "udf_rs"
    """The driver that takes them on UDF."""
    checked: bool = True
    """Whether fsck can read the disk after udf_rs has written to it."""


def on_host(*command: str | Path, succeeds: tuple[int, ...] = (0,)) -> str:
    result = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        check=False,
    )
    if result.returncode not in succeeds:
        raise RunError(f"{command[0]} failed\n{result.stdout[:4000]}".rstrip())
    return result.stdout


def copy(source: Path, target: Path) -> None:
    """Overwrites `target` in place, since QEMU may have it open."""
    on_host("cp", "--sparse=auto", source, target)


def make(image: Path, subject: Subject, volume: Volume, folder: Path | None) -> None:
    with image.open("wb") as file:
        file.truncate(volume.mebibytes << 20)
    if subject.is_udf:
        layout = ("--udfrev", subject.format, "--blocksize", str(subject.block), *volume.options)
        content = ("--from", str(folder)) if folder else ()
        on_host("mkfs.udf_rs", "--quiet", *layout, *content, image)
    elif subject.format == "iso9660" and folder:
        # It finds no names of eight characters for a large directory.
        on_host("genisoimage", "-quiet", "-rock", "-full-iso9660-filenames", "-o", image, folder)
    elif subject.format == "ext4":
        # Left lazy, the kernel would finish formatting in the middle of a measurement.
        eager = ("-E", "lazy_itable_init=0,lazy_journal_init=0")
        content = ("-d", str(folder)) if folder else ()
        on_host("mkfs.ext4", "-q", "-T", "default", "-i", "8192", *eager, *content, image)
        if folder:
            # mkfs leaves large directories without the index that the kernel would give them.
            on_host("e2fsck", "-fyD", image, succeeds=(0, 1))
    elif subject.format == "exfat" and not folder:
        on_host("mkfs.exfat", image)
    elif subject.format != "raw":
        raise RunError(f"there is no way to make this volume as {subject.format}")
