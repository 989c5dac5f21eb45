# SPDX-License-Identifier: GPL-2.0
"""mkfs.udf_rs and fsck.udf_rs. They run on the host, where time is seconds of CPU."""

import subprocess
from dataclasses import replace
from pathlib import Path

from ..content import large_file, source_tree
from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..subjects import Peer, Subject
from ..volumes import Content, make
from .space import huge_volume

_GENISOIMAGE = Peer("genisoimage", lambda ours: replace(ours, fs="genisoimage"))
# What genisoimage -udf makes: UDF 1.02 beside ISO 9660.
_BRIDGE = (Subject("udf_rs", "1.02", 2048),)


def _measure(folder: Path, *command: str | Path) -> Sample:
    report = folder / "usage"
    timed = ["time", "--format=%U %S %e %M", f"--output={report}", *command]
    subprocess.run(timed, check=True, stdout=subprocess.DEVNULL)
    user, system, elapsed, kibibytes = map(float, report.read_text().split())
    return {"time": max(user + system, 0.01), "seconds": elapsed, "peak_MiB": kibibytes / 1024}


def _master(rig: Rig, subject: Subject, content: Content) -> Sample:
    source, scratch = rig.folder(content), rig.scratch()
    image = scratch / "image"
    command: list[str | Path]
    if subject.fs == "genisoimage":
        command = ["genisoimage", "-quiet", "-udf", "-o", image, source]
    else:
        command = ["mkfs.udf_rs", "--bridge", "--udfrev", subject.format, "--from", source, image]
    # The first run pays for memory that the host has not touched before.
    for _ in range(2):
        sample = _measure(scratch, *command)
        image.unlink()
    return sample


def _sparse_files(folder: Path, files: int) -> None:
    """A thousand in each directory. They cost the host no blocks, and each gets an extent."""
    for index in range(files):
        parent = folder / f"directory{index // 1000}"
        if index % 1000 == 0:
            parent.mkdir()
        with (parent / f"file-{index:07}.txt").open("wb") as file:
            file.truncate(500)


def _check(rig: Rig, subject: Subject, files: int) -> Sample:
    source, scratch = rig.folder(Content(_sparse_files, files)), rig.scratch()
    image = scratch / "image"
    layout = ["--udfrev", subject.format, "--blocksize", str(subject.block)]
    made = _measure(scratch, "mkfs.udf_rs", *layout, "--from", source, image)
    sample = _measure(scratch, "fsck.udf_rs", "-n", image)
    image.unlink()
    return sample | {"mkfs_peak_MiB": made["peak_MiB"]}


def _check_empty(rig: Rig, subject: Subject, gibibytes: int) -> Sample:
    scratch = rig.scratch()
    image = scratch / "image"
    make(image, subject, huge_volume(gibibytes), None)
    sample = _measure(scratch, "fsck.udf_rs", "-n", image)
    image.unlink()
    return sample


ROWS = [
    Row(
        "mkfs-tree",
        "On the host: master a bridge image of {:,} small files",
        50_000,
        lambda rig, subject, files: _master(rig, subject, Content(source_tree, files)),
        (Ratio(_GENISOIMAGE, 1), Ratio(_GENISOIMAGE, metric="peak_MiB")),
        _BRIDGE,
    ),
    Row(
        "mkfs-file",
        "On the host: master a bridge image of one file of {:,} MiB",
        1000,
        lambda rig, subject, size: _master(rig, subject, Content(large_file, size)),
        (Ratio(_GENISOIMAGE, 1), Limit("peak_MiB")),
        _BRIDGE,
    ),
    Row(
        "fsck",
        "On the host: check {:,} files",
        1_000_000,
        _check,
        (Limit("seconds", at_most=30), Limit("peak_MiB", at_most=512), Limit("mkfs_peak_MiB")),
        (Subject("udf_rs", "2.01"), Subject("udf_rs", "2.50")),
        is_largest=True,
    ),
    Row(
        "fsck-large",
        "On the host: check an empty volume of {:,} GiB",
        2048,
        _check_empty,
        (Limit("peak_MiB", at_most=256),),
        (Subject("udf_rs", "2.01"),),
        cost="peak_MiB",
        is_largest=True,
    ),
]
