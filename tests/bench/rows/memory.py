# SPDX-License-Identifier: GPL-2.0
"""Kernel memory, outside the page cache."""

from ..content import large_directory, source_tree
from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..steps import Step, mount, run, shell
from ..subjects import C_UDF, EXT4, Subject
from ..volumes import AMPLE, Content, Volume
from .data import PIECE, fragmented
from .space import FIRST_WRITE, huge_volume

_SHRINK = shell("echo 2 >/proc/sys/vm/drop_caches")


def _weigh(subject: Subject, name: str) -> Step:
    return ("memory", subject.device, name)


def _growth(rig: Rig, subject: Subject, volume: Volume, *steps: Step) -> float:
    before, after = _weigh(subject, "before"), _weigh(subject, "after")
    sample = rig.sample(subject, volume, [before, *steps, after])
    return sample["after"] - sample["before"]


def _inodes(rig: Rig, subject: Subject, files: int) -> Sample:
    volume = Volume(AMPLE, Content(source_tree, files))
    used = _growth(rig, subject, volume, mount(subject, "ro"), run("du", "-s", "/mnt/tree"))
    return {"bytes_each": used / files}


def _index(rig: Rig, subject: Subject, volume: Volume, size: int, path: str, use: Step) -> Sample:
    # An open file cannot be evicted, so only the shrinker can take its index.
    steps = [mount(subject, "ro"), _SHRINK, _weigh(subject, "before"), ("hold", path), use]
    steps += [_weigh(subject, "after"), _SHRINK, _weigh(subject, "shrunk")]
    sample = rig.sample(subject, volume, steps)
    return {
        "bytes_each": (sample["after"] - sample["before"]) / size,
        "bytes_each_after_shrinking": max(sample["shrunk"] - sample["before"], 0) / size,
    }


def _names(rig: Rig, subject: Subject, names: int) -> Sample:
    use = ("look-up", "/mnt/names", names, 10)
    volume = Volume(AMPLE, Content(large_directory, names))
    return _index(rig, subject, volume, names, "/mnt/names", use)


def _extents(rig: Rig, subject: Subject, extents: int) -> Sample:
    use = run("dd", "if=/mnt/file", "iflag=direct", f"bs={PIECE}", f"skip={extents - 2}")
    return _index(rig, subject, fragmented(extents), extents, "/mnt/file", use)


def _volume(rig: Rig, subject: Subject, gibibytes: int) -> Sample:
    used = _growth(rig, subject, huge_volume(gibibytes), mount(subject), *FIRST_WRITE)
    return {"KiB": used / 1024}


ROWS = [
    Row(
        "memory-inode",
        "Memory for each of {:,} cached inodes, with its dentry",
        10_000,
        _inodes,
        (Limit("bytes_each"), Ratio(EXT4, 1, "bytes_each"), Ratio(C_UDF, metric="bytes_each")),
        operations=lambda _: 1,
        cost="bytes_each",
    ),
    Row(
        "memory-name",
        "Memory for each of {:,} indexed names",
        100_000,
        _names,
        (Limit("bytes_each", 32), Limit("bytes_each_after_shrinking", 2)),
        operations=lambda _: 1,
        cost="bytes_each",
    ),
    Row(
        "memory-extent",
        "Memory for each of a file's {:,} extents",
        40_000,
        _extents,
        (Limit("bytes_each"), Limit("bytes_each_after_shrinking", 2)),
        operations=lambda _: 1,
        cost="bytes_each",
    ),
    Row(
        "memory-volume",
        "Memory for a mounted volume of {:,} GiB after a write",
        2048,
        _volume,
        (Limit("KiB"),),
        cost="KiB",
        is_largest=True,
    ),
]
