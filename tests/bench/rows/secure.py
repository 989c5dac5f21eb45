# SPDX-License-Identifier: GPL-2.0
"""Secure UDF, beside ext4 with fscrypt, dm-crypt and dm-integrity. All use the same algorithms."""

from dataclasses import replace
from functools import partial

from runner.guest import PROJECT

from ..rig import Rig, Sample
from ..row import Ratio, Row
from ..steps import UNMOUNT, Step, fio, mount, run, shell
from ..subjects import UDF_201, Peer, Subject
from ..volumes import Volume

_FOLDER = "/mnt/folder"
_KEY = "head -c 32 /dev/urandom >key; udfctl key new --key-file key >name"
_PROTECTION = {"private": "--private", "tamper-evident": "--private --integrity"}
_RAW_KEY = bytes(range(64)).hex()


def _map(name: str, sectors: int, target: str) -> Step:
    return run("dmsetup", "--noudevsync", "create", name, "--table", f"0 {sectors} {target}")


def _on_ext4(subject: Subject, mebibytes: int) -> tuple[list[Step], list[Step]]:
    """The steps that make the protected folder, and those that open it again."""
    device, steps, sectors = subject.device, [], mebibytes << 11
    if subject.variant == "dm-integrity":
        # With a journal, as cryptsetup has it, since a power cut must not spoil a MAC.
        options = f"2 block_size:4096 internal_hash:hmac(sha256):{_RAW_KEY[:64]}"
        steps += [
            run("dd", "if=/dev/zero", f"of={device}", "bs=64K", "count=1", "status=none"),
            _map("macs", sectors, f"integrity {device} 0 32 J {options}"),
            # A sector has no MAC until it is written.
            run("dd", "if=/dev/zero", "of=/dev/dm-0", "bs=1M", f"count={mebibytes}", "status=none"),
        ]
        device = "/dev/dm-0"
    if subject.variant != "fscrypt":
        target = f"crypt aes-xts-plain64 {_RAW_KEY} 0 {device} 0 1 sector_size:4096"
        steps.append(_map("crypt", sectors, target))
        device = "/dev/dm-1" if device == "/dev/dm-0" else "/dev/dm-0"
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    steps += [
        run("mkfs.ext4", "-qF", "-T", "default", "-O", "encrypt", "-E", eager, device),
        mount(subject, device=device),
        run("mkdir", _FOLDER),
    ]
    policy = run("python3", "-IS", f"{PROJECT}/tests/bench/fscrypt.py", _FOLDER)
    unlock = [policy] if subject.variant == "fscrypt" else []
    return steps + unlock, [mount(subject, "ro", device), *unlock]


def _on_udf(subject: Subject) -> tuple[list[Step], list[Step]]:
    options = "--encrypt --key-file key" if subject.variant == "partition" else "--secure"
    steps = [
        shell(f"{_KEY}; mkfs.udf_rs -qf {options} {subject.device}"),
        mount(subject),
        run("mkdir", _FOLDER),
    ]
    if protection := _PROTECTION.get(subject.variant):
        steps.append(shell(f'udfctl protect {protection} --key "$(cat name)" {_FOLDER}'))
    return steps, [mount(subject, "ro")]


def _sequential(rig: Rig, subject: Subject, mebibytes: int, rw: str) -> Sample:
    room = mebibytes * 3 // 2 + 16
    steps, again = _on_udf(subject) if subject.is_udf else _on_ext4(subject, room)
    file = f"{_FOLDER}/file"
    if rw == "read":
        fill = f"dd if=/dev/zero of={file} bs=1M count={mebibytes} status=none"
        steps += [shell(fill), UNMOUNT, *again]
    job = fio(file, rw=rw, bs="512K", size=f"{mebibytes}M", end_fsync=int(rw == "write"))
    return rig.sample(subject, Volume(room + 16, checked=False), [*steps, job])


def _ext4(name: str, variant: str) -> Peer:
    return Peer(name, lambda _: Subject("ext4", "raw", variant=variant))


def _rows(name: str, title: str, variant: str, peer: Peer) -> list[Row]:
    return [
        Row(
            f"{name}-{rw}",
            f"{title} sequential {rw} of {{}} MiB",
            40,
            partial(_sequential, rw=rw),
            (Ratio(peer, 0.95),),
            tuple(replace(ours, variant=variant) for ours in UDF_201),
        )
        for rw in ("read", "write")
    ]


ROWS = [
    *_rows("encrypted", "Encrypted", "private", _ext4("fscrypt", "fscrypt")),
    *_rows("partition", "Encrypted partition:", "partition", _ext4("dm-crypt", "dm-crypt")),
    *_rows(
        "tamper-evident",
        "Encrypted and tamper-evident",
        "tamper-evident",
        _ext4("dm-integrity", "dm-integrity"),
    ),
]
