# SPDX-License-Identifier: GPL-2.0
"""Reading and writing the content of files."""

from functools import partial

from ..content import large_file
from ..rig import Rig, Sample
from ..row import Limit, Ratio, Row
from ..steps import START, STOP, SYNC, Step, fio, mount, run, shell
from ..subjects import C_UDF, EXT4, RAW, TWO_LAYOUTS, Subject
from ..volumes import AMPLE, Content, Volume

PIECE = 4096
_FRAGMENTED_SYNCS = 100
_APPENDED = [f"/mnt/log{index}" for index in range(4)]


def _sequential(subject: Subject, mebibytes: int, **options: str | int) -> Step:
    # A larger direct transfer is split or not, by the luck of where its pages lie.
    return fio(subject.file, bs="512K", size=f"{mebibytes}M", **options)


def read(rig: Rig, subject: Subject, mebibytes: int, direct: int = 0) -> Sample:
    job = _sequential(subject, mebibytes, rw="read", direct=direct)
    # The raw device must end where the file would, or its readahead runs on.
    volume = Volume(mebibytes if subject.fs == "raw" else AMPLE, Content(large_file, mebibytes))
    return rig.sample(subject, volume, [mount(subject, "ro"), job])


def write(rig: Rig, subject: Subject, mebibytes: int, direct: int = 0) -> Sample:
    job = _sequential(subject, mebibytes, rw="write", direct=direct, end_fsync=1)
    return rig.sample(subject, Volume(AMPLE), [mount(subject), job])


def fragmented(extents: int) -> Volume:
    return Volume(AMPLE, history=(("scatter", "/mnt/file", extents, PIECE),))


def _at_random(rig: Rig, subject: Subject, extents: int, rw: str) -> Sample:
    job = fio(
        subject.file,
        rw=rw,
        bs=PIECE,
        blockalign=2 * PIECE,
        size=extents * PIECE,
        number_ios=extents // 5,
        norandommap=1,
        end_fsync=1,
    )
    options = "ro" if rw == "randread" else ""
    return rig.sample(subject, fragmented(extents), [mount(subject, options), job])


def _fsync(rig: Rig, subject: Subject, writes: int, overwrite: bool) -> Sample:
    job = fio(subject.file, rw="write", bs=PIECE, size=writes * PIECE, fsync=1, end_fsync=1)
    # What a volume's first write costs is in the row "mount".
    first: Step = ("append", writes if overwrite else 1, PIECE, subject.file)
    return rig.sample(subject, Volume(AMPLE), [mount(subject), first, SYNC, job])


def _fsync_fragmented(rig: Rig, subject: Subject, extents: int) -> Sample:
    """Each write fills a hole."""
    job = fio(
        subject.file,
        rw="randwrite",
        bs=PIECE,
        offset=PIECE,
        blockalign=2 * PIECE,
        size=(extents - 1) * PIECE,
        number_ios=_FRAGMENTED_SYNCS,
        norandommap=1,
        fsync=1,
        end_fsync=1,
    )
    first: Step = ("append", 1, PIECE, "/mnt/other")
    steps = [mount(subject), ("read", subject.file, 1), first, SYNC, job]
    return rig.sample(subject, fragmented(extents), steps)


def _scattered(rig: Rig, subject: Subject, writes: int) -> Sample:
    size = writes * PIECE * 16
    job = fio(subject.file, rw="randwrite", bs=PIECE, size=size, number_ios=writes, end_fsync=1)
    steps = [mount(subject), run("truncate", f"--size={size}", subject.file), SYNC, job]
    return rig.sample(subject, Volume(AMPLE), steps)


def _append(rig: Rig, subject: Subject, appends: int) -> Sample:
    count = shell(
        f"""filefrag {" ".join(_APPENDED)} >found
        while read -r _ count _; do total=$((total + count)); done <found
        echo "metric extents $total" """
    )
    work: Step = ("append", appends, 64 << 10, *_APPENDED)
    return rig.sample(subject, Volume(AMPLE), [mount(subject), START, work, SYNC, STOP, count])


_FSYNC = Ratio(C_UDF), Ratio(EXT4, 1, "flushes"), Ratio(EXT4, 0.95)
_DIRECT = Ratio(C_UDF, 1.2), Ratio(RAW, 0.95), Ratio(EXT4)

ROWS = [
    Row(
        "read",
        "Cold sequential read of {} MiB",
        160,
        read,
        (Ratio(C_UDF, 2, floor=1.5), Ratio(RAW, 0.85), Ratio(EXT4, 0.95)),
    ),
    Row(
        "write",
        "Sequential write of {} MiB",
        160,
        write,
        (Ratio(C_UDF, 2), Ratio(RAW, 0.85), Ratio(EXT4, 0.95)),
    ),
    Row("read-direct", "O_DIRECT read of {} MiB", 160, partial(read, direct=1), _DIRECT),
    Row("write-direct", "O_DIRECT write of {} MiB", 160, partial(write, direct=1), _DIRECT),
    Row(
        "random-read",
        "Random 4 KiB reads in a file of {:,} extents",
        10_000,
        partial(_at_random, rw="randread"),
        (Ratio(C_UDF, 10, floor=5), Ratio(EXT4, 0.9)),
    ),
    Row(
        "random-write",
        "Random 4 KiB writes in a file of {:,} extents",
        10_000,
        partial(_at_random, rw="randwrite"),
        (Ratio(C_UDF, 10, largest=4_000), Ratio(EXT4, 0.9)),
    ),
    Row(
        "fsync-append",
        "Append 4 KiB and fsync, {} times",
        500,
        partial(_fsync, overwrite=False),
        _FSYNC,
    ),
    Row(
        "fsync-overwrite",
        "Overwrite 4 KiB and fsync, {} times",
        500,
        partial(_fsync, overwrite=True),
        _FSYNC,
    ),
    Row(
        "fsync-fragmented",
        f"Write 4 KiB and fsync, {_FRAGMENTED_SYNCS} times, in a file of {{:,}} extents",
        100_000,
        _fsync_fragmented,
        (Ratio(EXT4, 1, "bytes_written"), Ratio(EXT4)),
        TWO_LAYOUTS,
        operations=lambda _: 1,
    ),
    Row(
        "scattered-write",
        "{:,} scattered writes of 4 KiB into a sparse file",
        40_000,
        _scattered,
        (Ratio(EXT4, 0.95),),
        TWO_LAYOUTS,
    ),
    Row(
        "append",
        "Append 64 KiB to four files in turn, {} times",
        120,
        _append,
        (Ratio(C_UDF, 10, "extents"), Limit("extents"), Ratio(C_UDF), Ratio(EXT4)),
    ),
]
