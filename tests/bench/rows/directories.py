# SPDX-License-Identifier: GPL-2.0
"""Many names in one directory."""

from ..content import large_directory
from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..steps import START, STOP, SYNC, mount
from ..subjects import C_UDF, EXT4, Subject
from ..volumes import AMPLE, Content, Volume


def look_up(rig: Rig, subject: Subject, names: int) -> Sample:
    volume = Volume(AMPLE, Content(large_directory, names))
    work = ("look-up", "/mnt/names", names, names // 20)
    return rig.sample(subject, volume, [mount(subject, "ro"), START, work, STOP])


def _create(rig: Rig, subject: Subject, files: int) -> Sample:
    work = ("create", "/mnt/names", files)
    return rig.sample(subject, Volume(AMPLE), [mount(subject), START, work, SYNC, STOP])


def _create_stat_delete(rig: Rig, subject: Subject, files: int) -> Sample:
    create, stat, delete = ((verb, "/mnt/names", files) for verb in ("create", "stat", "delete"))
    steps = [mount(subject), START, create, SYNC, stat, delete, SYNC, STOP]
    return rig.sample(subject, Volume(AMPLE), steps)


def _regroup(rig: Rig, subject: Subject, files: int) -> Sample:
    verbs = "create", "group", "ungroup"
    create, group, ungroup = ((verb, "/mnt/names", files) for verb in verbs)
    steps = [mount(subject), create, SYNC, START, group, SYNC, ungroup, SYNC, STOP]
    return rig.sample(subject, Volume(AMPLE), steps)


ROWS = [
    Row(
        "look-up",
        "Cold look-ups of one in twenty of {:,} names",
        20_000,
        look_up,
        (Ratio(C_UDF, 20, largest=4_000), Ratio(EXT4, 0.9)),
    ),
    Row(
        "create",
        "Create {:,} files in one directory",
        20_000,
        _create,
        (Ratio(C_UDF, 20, largest=2_000), Ratio(EXT4)),
    ),
    Row(
        "create-delete",
        "Create, stat and delete {:,} files in one directory",
        100_000,
        _create_stat_delete,
        (Ratio(C_UDF, 50, largest=4_000), Ratio(EXT4, 1)),
    ),
    Row(
        "rename",
        "mkdir and mv {} times, then mv and rmdir",
        200,
        _regroup,
        (Limit("flushes", 20), Ratio(C_UDF), Ratio(EXT4)),
    ),
]
