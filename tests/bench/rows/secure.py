# SPDX-License-Identifier: GPL-2.0
"""Secure UDF's encryption, beside udf_rs on dm-crypt with the same cipher."""

from dataclasses import replace
from functools import partial

from ..rig import Rig, Sample
from ..row import Ratio, Row
from ..steps import UNMOUNT, Step, fio, mount, shell
from ..subjects import UDF_201, Peer, Subject
from ..volumes import Volume

_KEY = "head -c 32 /dev/urandom >key; udfctl key new --key-file key >name"
_PROTECTION = {"private": "--private", "tamper-evident": "--private --integrity"}


def _mounted(subject: Subject) -> tuple[list[Step], Step]:
    """The steps that format the disk and mount it, and the one that mounts it again."""
    device, options = subject.device, "--secure"
    steps = [shell(_KEY)]
    if subject.variant == "dm-crypt":
        # The larger sector is dm-crypt's faster one, and no block may be smaller.
        table = f"crypt aes-xts-plain64 {bytes(range(64)).hex()} 0 {device} 0"
        steps.append(
            shell(
                f"""dmsetup --noudevsync create crypt --table \\
                "0 $(blockdev --getsz {device}) {table} 1 sector_size:{subject.block}" """
            )
        )
        device, options = "/dev/dm-0", ""
    elif subject.variant == "partition":
        options = "--encrypt --key-file key"
    steps += [shell(f"mkfs.udf_rs -qf {options} {device}"), mount(subject, device=device)]
    if subject.variant in _PROTECTION:
        steps.append(
            shell(f'udfctl protect {_PROTECTION[subject.variant]} --key "$(cat name)" /mnt')
        )
    return steps, mount(subject, "ro", device)


def _sequential(rig: Rig, subject: Subject, mebibytes: int, rw: str) -> Sample:
    steps, again = _mounted(subject)
    if rw == "read":
        fill = f"dd if=/dev/zero of={subject.file} bs=1M count={mebibytes} status=none"
        steps += [shell(fill), UNMOUNT, again]
    job = fio(subject.file, rw=rw, bs="512K", size=f"{mebibytes}M", end_fsync=int(rw == "write"))
    return rig.sample(subject, Volume(256, checked=False), [*steps, job])


_DM_CRYPT = Peer("dm-crypt", lambda ours: replace(ours, variant="dm-crypt"))


def _rows(name: str, title: str, variants: tuple[str, ...], at_least: float | None) -> list[Row]:
    subjects = tuple(replace(ours, variant=variant) for variant in variants for ours in UDF_201)
    return [
        Row(
            f"{name}-{rw}",
            f"{title} sequential {rw} of {{}} MiB",
            40,
            partial(_sequential, rw=rw),
            (Ratio(_DM_CRYPT, at_least),),
            subjects,
        )
        for rw in ("read", "write")
    ]


ROWS = [
    *_rows("encrypted", "Encrypted", ("private", "partition"), 0.8),
    # dm-crypt makes no MAC, so this has no target.
    *_rows("tamper-evident", "Encrypted and tamper-evident", ("tamper-evident",), None),
]
