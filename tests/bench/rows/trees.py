# SPDX-License-Identifier: GPL-2.0
"""Source trees, handled by the programs that people use."""

import shlex
from dataclasses import replace
from functools import partial
from math import ceil
from pathlib import Path

from ..content import FILES_IN_A_FOLDER, source_tree
from ..devices import SSD
from ..rig import Rig, Sample
from ..row import Ratio, Row
from ..steps import START, STOP, SYNC, mount, run, shell
from ..subjects import C_UDF, EXFAT, EXT4, UDF_201, Peer, Subject
from ..volumes import AMPLE, Content, Volume, on_host

_SWEEP = Peer("one sweep", lambda ours: replace(ours, fs="raw", variant="sweep"))
# What the programs, the VFS and the page cache cost with no disk under them.
_TMPFS = Peer("tmpfs", lambda _: Subject("tmpfs", "raw"))
_SLOW = replace(SSD, request=10e-3)
_IDENTIFIER_BYTES = 52
# Git is to trust the index that was made on the host: only sizes and times are the same here.
_GIT_SETTINGS = {
    "core.checkStat": "minimal",
    "core.trustCtime": "false",
    "core.fileMode": "false",
    "core.preloadIndex": "false",
    "core.autocrlf": "false",
    "commit.gpgSign": "false",
    "gc.auto": "0",
    "user.name": "bench",
    "user.email": "bench@example.invalid",
}


def _tree(files: int) -> Volume:
    return Volume(AMPLE, Content(source_tree, files))


def list_tree(rig: Rig, subject: Subject, files: int) -> Sample:
    steps = [mount(subject, "ro"), START, run("ls", "-lR", "/mnt/tree"), STOP]
    return rig.sample(subject, _tree(files), steps)


def _walk(rig: Rig, subject: Subject, files: int) -> Sample:
    sample = _sweep(rig, subject, files) if subject.fs == "raw" else list_tree(rig, subject, files)
    return sample | {"disk_time": _SLOW.disk_time(sample)}


def _sweep(rig: Rig, subject: Subject, files: int) -> Sample:
    metadata = (files + files // FILES_IN_A_FOLDER) * (subject.block + _IDENTIFIER_BYTES)
    volume = Volume(ceil(metadata / 2**20))
    return rig.sample(subject, volume, [START, ("read", subject.device, metadata), STOP])


def _list_photos(rig: Rig, subject: Subject, files: int) -> Sample:
    """The C driver writes the volume, so each entry lies before its own file's content."""
    photos = (f"/mnt/photo{index}" for index in range(files))
    history = tuple(("append", 1, 512 << 10, photo) for photo in photos)
    steps = [mount(subject, "ro"), START, run("ls", "-l", "/mnt"), STOP]
    return rig.sample(subject, Volume(AMPLE, history=history, writer="udf"), steps)


def _archive(folder: Path, files: int) -> None:
    """Writes tree.tar, and in git/ a repository in which that tree is committed."""
    source_tree(folder, files)
    # exFAT records no finer time than this, and git distrusts a file as new as its index.
    on_host("find", folder / "tree", "-exec", "touch", "--date=@1700000000", "{}", "+")
    on_host("tar", "-C", folder, "--sort=name", "-cf", folder / "tree.tar", "tree")
    git = "git", f"--git-dir={folder}/git", f"--work-tree={folder}/tree"
    on_host(*git, "init", "--template=")
    for name, value in _GIT_SETTINGS.items():
        on_host(*git, "config", name, value)
    on_host(*git, "add", "--all")
    on_host(*git, "commit", "--quiet", "--no-verify", "--message=Tree")
    on_host(*git, "repack", "-adq", "--window=0")


def _unpack(rig: Rig, subject: Subject, files: int, status: bool) -> Sample:
    source = shlex.quote(str(rig.guest.inside(rig.folder(Content(_archive, files)))))
    here = f"/tmp/{files}"
    fetch = f"[ -d {here} ] || {{ mkdir {here}; cp -r {source}/tree.tar {source}/git {here}; }}"
    git = f"git --no-optional-locks --git-dir={here}/git --work-tree=/mnt/tree"
    steps = [
        shell(fetch),
        mount(subject),
        START,
        run("tar", "-C", "/mnt", "--no-same-owner", "-xf", f"{here}/tree.tar"),
        SYNC,
        shell(f"{git} status --porcelain >changes; [ ! -s changes ]") if status else (),
        run("rm", "-r", "/mnt/tree"),
        SYNC,
        STOP,
    ]
    return rig.sample(subject, Volume(AMPLE), steps)


ROWS = [
    Row(
        "list",
        "Cold ls -lR of {:,} files",
        20_000,
        list_tree,
        (Ratio(C_UDF, 2), Ratio(C_UDF, 5, "requests"), Ratio(EXT4, 0.95)),
    ),
    Row(
        "slow-walk",
        "Cold ls -lR of {:,} files at 100 requests a second",
        10_000,
        _walk,
        (Ratio(C_UDF, 10), Ratio(_SWEEP, 0.5, "disk_time"), Ratio(EXT4)),
        device=_SLOW,
    ),
    Row(
        "list-scattered",
        "Cold ls -l of {} files of 512 KiB that C udf wrote",
        200,
        _list_photos,
        (Ratio(C_UDF, 1), Ratio(C_UDF, metric="requests"), Ratio(C_UDF, 0.34, "bytes")),
        UDF_201,
    ),
    Row(
        "unpack",
        "Unpack, then delete, a tree of {:,} files",
        10_000,
        partial(_unpack, status=False),
        (Ratio(C_UDF, 2),),
    ),
    Row(
        "checkout",
        "Unpack {:,} files, git status, rm -r",
        10_000,
        partial(_unpack, status=True),
        (Ratio(C_UDF, 3), Ratio(EXT4, 1.7), Ratio(EXFAT, 1), Ratio(_TMPFS)),
    ),
]
