# SPDX-License-Identifier: GPL-2.0
"""Finding free space on very large and on very full volumes."""

from dataclasses import replace

from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..steps import START, STOP, SYNC, mount, run
from ..subjects import C_UDF, UDF_201, Peer, Subject
from ..volumes import Volume

_FRESH = Peer("fresh volume", lambda ours: replace(ours, variant="fresh"))


def huge_volume(gibibytes: int) -> Volume:
    # Blocks are counted in 32 bits, which 2 TiB of 512 bytes would just overflow.
    return Volume((gibibytes << 10) - 1)


_STATFS_AND_WRITE = ("statfs",), ("append", 1, 64 << 10, "/mnt/file")
FIRST_WRITE = *_STATFS_AND_WRITE, SYNC


def _mount(rig: Rig, subject: Subject, gibibytes: int) -> Sample:
    return rig.sample(subject, huge_volume(gibibytes), [START, mount(subject), *FIRST_WRITE, STOP])


def _mount_unsynced(rig: Rig, subject: Subject, gibibytes: int) -> Sample:
    steps = [START, mount(subject), *_STATFS_AND_WRITE, STOP]
    return rig.sample(subject, huge_volume(gibibytes), steps)


def _first_write(rig: Rig, subject: Subject, gibibytes: int) -> Sample:
    fill = run("fallocate", f"--length={gibibytes * 768}M", "/mnt/old")
    volume = replace(huge_volume(gibibytes), history=(fill,))
    sample = rig.sample(subject, volume, [START, mount(subject), *FIRST_WRITE, STOP])
    return sample | {"MiB_read": sample["bytes_read"] / 2**20}


def _mount_vat(rig: Rig, subject: Subject, mebibytes: int) -> Sample:
    """The last state lies behind a long run of zeros."""
    zeros = run("dd", "if=/dev/zero", "of=/mnt/zeros", "bs=1M", "count=40", "status=none")
    volume = Volume(mebibytes, options=("--vat",), history=(zeros,))
    steps = [START, mount(subject), STOP, run("test", "-s", "/mnt/zeros")]
    sample = rig.sample(subject, volume, steps)
    return sample | {"MiB_read": sample["bytes_read"] / 2**20}


def _write_when_full(rig: Rig, subject: Subject, mebibytes: int) -> Sample:
    history = () if subject.variant == "fresh" else (("age", "/mnt/old", 95),)
    # A thirty-second of the volume is over half of what is free.
    work = ("append", mebibytes // 2, 64 << 10, "/mnt/file")
    steps = [mount(subject), START, work, SYNC, STOP]
    return rig.sample(subject, Volume(mebibytes, history=history), steps)


ROWS = [
    Row(
        "mount",
        "Mount, statfs, first write and sync on {:,} GiB",
        2048,
        _mount,
        (Ratio(C_UDF, 1),),
        operations=lambda _: 1,
        is_largest=True,
    ),
    Row(
        "mount-unsynced",
        "Mount, statfs and first write on {:,} GiB",
        2048,
        _mount_unsynced,
        (Ratio(C_UDF, 1),),
        operations=lambda _: 1,
        is_largest=True,
    ),
    Row(
        "first-write",
        "Mount and first write on {:,} GiB that are 75% full",
        2048,
        _first_write,
        (Limit("MiB_read", 4),),
        UDF_201[:1],
        operations=lambda _: 1,
        cost="MiB_read",
        is_largest=True,
    ),
    Row(
        "mount-vat",
        "Mount a mostly blank image of {:,} MiB with a VAT",
        24_000,
        _mount_vat,
        (Limit("MiB_read", 16),),
        UDF_201,
        operations=lambda _: 1,
        cost="MiB_read",
    ),
    Row(
        "aged",
        "Write on an aged volume of {} MiB that is 95% full",
        400,
        _write_when_full,
        (Ratio(C_UDF, 3), Ratio(_FRESH, 0.8)),
    ),
]
