# SPDX-License-Identifier: GPL-2.0
"""Discs in the strict drive, which counts the commands that it gets and the wear that they do."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import takewhile

from runner.guest import Machine

from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..subjects import C_UDF, Subject

_FILE_MIB = 10
_FIGURES = ("commands", "writes", "bytes", "seeks", "flushes")
# The longest transfer behind a SATA port and behind a USB 2 bridge, in KiB.
_SATA, _USB = 4096, 120
# A name, the emulator's kind of disc with options for mkfs, and the revision that those give.
_WRITE_ONCE = (
    ("CD-R", "cd-r", "2.01"),
    ("DVD-R", "dvd-r", "2.01"),
    ("DVD+R", "dvd+r", "2.01"),
    ("BD-R", "bd-r --pow", "2.60"),
)
_DISCS = (*_WRITE_ONCE, ("CD-RW", "cd-rw", "2.01"), ("DVD+RW", "dvd+rw", "2.01"))
# The only one of them that the C driver can write.
_DVD_PLUS_RW = Subject("udf_rs", "2.01", 2048, "dvd+rw")
_PRELUDE = """
    set -e
    drive() { drive-emulator control /dev/sg0 "$@"; }
"""


@contextmanager
def _emulator(transfer_kib: int) -> Iterator[list[str]]:
    command = ["drive-emulator", "serve", str(Machine().memory), str(transfer_kib)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            assert emulator.stdout
            yield list(takewhile(bool, map(str.strip, emulator.stdout)))
        finally:
            emulator.terminate()


def _figures(rig: Rig, script: str, transfer_kib: int = _SATA, drives: int = 1) -> list[int]:
    """The numbers that `script` prints, in a guest that has these drives."""
    with ExitStack() as stack:
        arguments = stack.enter_context(_emulator(transfer_kib))
        for index in range(1, drives):
            more = stack.enter_context(_emulator(transfer_kib))
            more = more[more.index("-chardev") :]
            arguments += [word.replace("=drive,", f"=drive{index},") for word in more]
        guest = stack.enter_context(rig.another(arguments)).guest
        return list(map(int, guest.must("recording", f"({_PRELUDE}{script})", 7200).split()))


def _record(rig: Rig, subject: Subject, files: int) -> Sample:
    kind, _, options = subject.variant.partition(" ")
    gets = " ".join(f"'get {name}'" for name in _FIGURES)
    script = f"""
        mkdir /tmp/tree
        for n in $(seq {files}); do truncate -s {_FILE_MIB}M /tmp/tree/$n; done
        drive 'insert {kind} {files * _FILE_MIB * 640 + 4096}'
        mkfs.udf_rs -q {options} /dev/sr0
        drive restart
        mount -w -t {subject.fs} /dev/sr0 /mnt
        stat -f -c %f /mnt
        drive clear
        cp -r --sparse=never /tmp/tree /mnt
        sync -f /mnt
        stat -f -c %f /mnt
        umount /mnt
        drive {gets}
    """
    before, after, *counts = _figures(rig, script)
    drive = dict(zip(_FIGURES, counts, strict=True))
    return {
        "space per byte": (before - after) * 2048 / (files * _FILE_MIB << 20),
        "KiB per write": drive["bytes"] / drive["writes"] / 1024,
        "seeks per write": drive["seeks"] / drive["writes"],
        "commands": drive["commands"],
        "flushes": drive["flushes"],
    }


def _read(rig: Rig, subject: Subject, megabytes: int, transfer_kib: int) -> Sample:
    script = f"""
        mkdir /tmp/tree
        yes | head -c {megabytes}MB >/tmp/tree/file || true
        drive 'insert dvd+rw {max(megabytes * 600, 30000)}'
        mkfs.udf_rs -q --from /tmp/tree /dev/sr0
        drive restart
        mount -r -t {subject.fs} /dev/sr0 /mnt
        drive clear
        cmp /tmp/tree/file /mnt/file
        drive 'get reads'
        umount /mnt
    """
    return {"read commands": _figures(rig, script, transfer_kib)[0]}


def _wear(rig: Rig, subject: Subject, files: int) -> Sample:
    script = f"""
        drive 'insert dvd+rw 30000'
        mkfs.udf_rs -q /dev/sr0
        drive restart
        mount -w -t {subject.fs} /dev/sr0 /mnt
        drive clear
        for n in $(seq {files}); do seq 3000 >/mnt/$n; sleep 5; done
        umount /mnt
        drive wear 'wear 0 256'
        mount -w -t {subject.fs} /dev/sr0 /mnt
        drive clear
        cat /mnt/* >/dev/null
        umount /mnt
        drive 'get writes'
    """
    names = "writes of the busiest block", "writes of the integrity descriptor", "writes to read"
    return dict(zip(names, _figures(rig, script), strict=True))


def _log(rig: Rig, _subject: Subject, minutes: int) -> Sample:
    """Each disc has a drive of its own, so that the time passes only once."""
    script = ""
    for index, (_, disc, _) in enumerate(_WRITE_ONCE):
        kind, _, options = disc.partition(" ")
        script += f"""
            generic=$(ls /sys/block/sr{index}/device/scsi_generic)
            drive-emulator control /dev/$generic 'insert {kind} 64000'
            mkfs.udf_rs -q {options} /dev/sr{index}
            mkdir /tmp/disc{index}
            mount -w -t udf_rs /dev/sr{index} /tmp/disc{index}
        """
    script += f"""
        stat -f -c %f /tmp/disc?
        for n in $(seq {minutes * 20}); do
            for disc in /tmp/disc?; do printf '%1023d\\n' $n >>$disc/log; done
            sleep 3
        done
        sync -f /tmp/disc?
        stat -f -c %f /tmp/disc?
        umount /tmp/disc?
    """
    free = _figures(rig, script, drives=len(_WRITE_ONCE))
    pairs = zip(_WRITE_ONCE, free, free[len(_WRITE_ONCE) :], strict=False)
    return {
        f"MiB an hour on a {name}": (before - after) / 512 * 60 / minutes
        for (name, _, _), before, after in pairs
    }


_STREAMING = (
    Limit("space per byte", at_most=1.02),
    Limit("KiB per write", at_least=64),
    # A commit goes back to the bitmap, or to the track of the metadata.
    Limit("seeks per write", at_most=0.25),
    Limit("commands"),
    Limit("flushes"),
)
_BASE = Row("", "", 0, _record, (), subjects=(_DVD_PLUS_RW,), cost="commands", repeats=1)

ROWS = [
    *(
        replace(
            _BASE,
            name=f"optical-{name.lower()}",
            title=f"Copy {{}} files of 10 MiB to a {name}",
            size=5,
            targets=(*_STREAMING, Ratio(C_UDF, metric="commands"))
            if disc == _DVD_PLUS_RW.variant
            else _STREAMING,
            subjects=(Subject("udf_rs", revision, 2048, disc),),
        )
        for name, disc, revision in _DISCS
    ),
    replace(
        _BASE,
        name="optical-read",
        title="Read {} MB of a DVD+RW, SATA",
        size=9,
        cost="read commands",
        measure=lambda rig, subject, size: _read(rig, subject, size, _SATA),
        targets=(Limit("read commands"), Ratio(C_UDF, 0.5, "read commands")),
    ),
    replace(
        _BASE,
        name="optical-read-usb",
        title="Read {} MB of a DVD+RW, USB",
        size=9,
        cost="read commands",
        measure=lambda rig, subject, size: _read(rig, subject, size, _USB),
        targets=(Limit("read commands"), Ratio(C_UDF, 0.9, "read commands")),
    ),
    replace(
        _BASE,
        name="optical-wear",
        title="Add {} files to a DVD+RW 5 s apart, then read them",
        size=8,
        measure=_wear,
        cost="writes of the busiest block",
        targets=(
            Limit("writes of the busiest block", at_most=4),
            Limit("writes of the integrity descriptor", at_most=2),
            Limit("writes to read", at_most=0),
            Ratio(C_UDF, metric="writes of the busiest block"),
        ),
    ),
    replace(
        _BASE,
        name="optical-log",
        title="Log 1.2 MiB an hour for {} minutes",
        size=15,
        measure=_log,
        operations=lambda _: 1,
        cost="MiB an hour on a BD-R",
        is_largest=True,
        # Twice the 1,200 KiB of an hour, and 4 MiB.
        targets=tuple(Limit(f"MiB an hour on a {name}", at_most=6.3) for name, _, _ in _WRITE_ONCE),
        subjects=(Subject("udf_rs", "2.01", 2048, "write-once"),),
    ),
]
