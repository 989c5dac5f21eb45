# SPDX-License-Identifier: GPL-2.0
"""Recording on discs in the strict drive, which counts the commands that it gets."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

from runner.guest import Machine

from ..rig import Rig, Sample
from ..row import Limit, Row
from ..subjects import Subject

_FILE_MIB = 10
_FIGURES = ("commands", "writes", "bytes", "seeks", "flushes")
# A name, the emulator's kind of disc with options for mkfs, and the revision that those give.
_DISCS = (
    ("CD-R", "cd-r", "2.01"),
    ("DVD+R", "dvd+r", "2.01"),
    ("BD-R", "bd-r --pow", "2.60"),
    ("CD-RW", "cd-rw", "2.01"),
)


@contextmanager
def _with_drive(rig: Rig) -> Iterator[Rig]:
    command = ["drive-emulator", "serve", str(Machine().memory)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            assert emulator.stdout
            arguments = list(takewhile(bool, map(str.strip, emulator.stdout)))
            with rig.another(arguments) as other:
                yield other
        finally:
            emulator.terminate()


def _record(rig: Rig, subject: Subject, files: int) -> Sample:
    kind, _, options = subject.variant.partition(" ")
    gets = " ".join(f"'get {name}'" for name in _FIGURES)
    script = f"""
        mkdir /tmp/tree
        for n in $(seq {files}); do truncate -s {_FILE_MIB}M /tmp/tree/$n; done
        drive-emulator control /dev/sg0 'insert {kind} {files * _FILE_MIB * 640 + 4096}'
        mkfs.udf_rs -q {options} /dev/sr0
        mount -w -t udf_rs /dev/sr0 /mnt
        stat -f -c %f /mnt
        drive-emulator control /dev/sg0 clear
        cp -r --sparse=never /tmp/tree /mnt
        sync -f /mnt
        stat -f -c %f /mnt
        umount /mnt
        drive-emulator control /dev/sg0 {gets}
    """
    with _with_drive(rig) as other:
        before, after, *counts = map(int, other.guest.must("recording", script, 3600).split())
    drive = dict(zip(_FIGURES, counts, strict=True))
    return {
        "space per byte": (before - after) * 2048 / (files * _FILE_MIB << 20),
        "KiB per write": drive["bytes"] / drive["writes"] / 1024,
        "seeks per write": drive["seeks"] / drive["writes"],
        "commands": drive["commands"],
    }


ROWS = [
    Row(
        f"optical-{name.lower()}",
        f"Copy {{}} files of 10 MiB to a {name}",
        5,
        _record,
        (
            Limit("space per byte", at_most=1.02),
            Limit("KiB per write", at_least=64),
            # A commit goes back to the bitmap, or to the track of the metadata.
            Limit("seeks per write", at_most=0.25),
            Limit("commands"),
        ),
        subjects=(Subject("udf_rs", revision, 2048, disc),),
        operations=None,
    )
    for name, disc, revision in _DISCS
]
