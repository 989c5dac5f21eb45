# SPDX-License-Identifier: GPL-2.0
"""Programs that keep their data in one large file, and sync it often."""

from ..rig import Rig, Sample
from ..row import Ratio, Row
from ..steps import START, STOP, SYNC, fio, mount, run, shell
from ..subjects import C_UDF, EXT4, TWO_LAYOUTS, Subject
from ..volumes import AMPLE, Volume

_TABLE = "CREATE TABLE rows (key BLOB PRIMARY KEY, value BLOB);"
_INSERT = "INSERT INTO rows SELECT randomblob(16), randomblob(400) FROM generate_series(1, 10);"


def _sqlite(rig: Rig, subject: Subject, transactions: int) -> Sample:
    steps = [
        mount(subject),
        shell(f"yes '{_INSERT}' | head -n {transactions} >inserts.sql"),
        run("sqlite3", "/mnt/database", _TABLE),
        SYNC,
        START,
        run("sqlite3", "-bail", "/mnt/database", ".read inserts.sql"),
        SYNC,
        STOP,
    ]
    return rig.sample(subject, Volume(AMPLE), steps)


def _disk_image(rig: Rig, subject: Subject, requests: int) -> Sample:
    """As QEMU uses a raw image with cache=none."""
    size = requests << 18
    job = fio(
        subject.file,
        rw="randrw",
        direct=1,
        bssplit="4k/70:64k/30",
        blockalign="4k",
        size=size,
        number_ios=requests,
        norandommap=1,
        fsync=16,
        end_fsync=1,
    )
    steps = [mount(subject), run("truncate", f"--size={size}", subject.file), SYNC, job]
    return rig.sample(subject, Volume(AMPLE), steps)


ROWS = [
    Row(
        "sqlite",
        "SQLite: {} transactions of ten rows",
        200,
        _sqlite,
        (Ratio(C_UDF), Ratio(EXT4, 0.95)),
        TWO_LAYOUTS,
    ),
    Row(
        "disk-image",
        "A virtual machine's sparse image: {:,} requests",
        10_000,
        _disk_image,
        (Ratio(C_UDF, largest=2_000), Ratio(EXT4, 0.95)),
        TWO_LAYOUTS,
    ),
]
