# SPDX-License-Identifier: GPL-2.0
"""Several writers at once. QEMU counts instructions for one CPU only, so these use the clock."""

import shlex

from ..content import source_tree
from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..steps import START, STOP, SYNC, mount, shell
from ..subjects import EXT4, TWO_LAYOUTS, Subject
from ..volumes import AMPLE, Content, Volume, on_host

_WRITERS = 4
_CPUS = 2
_ROUNDS = 3


def _unpack(rig: Rig, subject: Subject, at_once: int) -> float:
    """The least seconds that all the writers take, if `at_once` of them run together."""
    folders = " ".join(f"/mnt/writer{index}" for index in range(_WRITERS))
    tar = "tar --no-same-owner -xf /tmp/tree.tar -C"
    work = shell(f"printf '%s\\n' {folders} | xargs -n 1 -P {at_once} {tar}")
    steps = [mount(subject), shell(f"mkdir {folders}"), SYNC, START, work, SYNC, STOP]
    return min(rig.sample(subject, Volume(AMPLE), steps)["clock"] for _ in range(_ROUNDS))


def _writers(rig: Rig, subject: Subject, files: int) -> Sample:
    archive = rig.scratch() / "tree.tar"
    on_host("tar", "-C", rig.folder(Content(source_tree, files)), "-cf", archive, "tree")
    with rig.another(["-smp", str(_CPUS)]) as wide:
        wide.guest.must("copying", f"cp {shlex.quote(str(wide.guest.inside(archive)))} /tmp")
        in_turn, together = (_unpack(wide, subject, at_once) for at_once in (1, _WRITERS))
    return {"seconds": together, "share_of_serial_time": together / in_turn}


ROWS = [
    Row(
        "writers",
        f"{_WRITERS} writers unpack {{:,}} files each on {_CPUS} CPUs, by the clock",
        2000,
        _writers,
        (
            Limit("share_of_serial_time"),
            Ratio(EXT4, 0.95, "share_of_serial_time"),
            Ratio(EXT4, 1, "seconds"),
        ),
        TWO_LAYOUTS,
        cost="seconds",
    ),
]
