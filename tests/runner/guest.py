# SPDX-License-Identifier: GPL-2.0
"""One QEMU guest that runs shell commands for the host."""

import json
import os
import re
import select
import socket
import string
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import initramfs
from .products import ARCH, USERLAND, Products, RunError

PROJECT = Path("/opt/udf_rs")
WORK = Path("/run/work")
RELEASE = PROJECT / "tests/runner/release"

_BOOT_SECONDS = 180
_KERNEL_ARGUMENTS = (
    "loglevel=5 panic=-1 oops=panic printk.devkmsg=on"
    " sysctl.kernel.hung_task_panic=1 rcupdate.rcu_cpu_stall_timeout=120"
    # The emulator translates a program again for each address that it is loaded at.
    " norandmaps"
)
# Under KASAN and emulation, ACPI takes minutes to route the PCI interrupts.
# Lock statistics would make each test a sixth slower.
_DEBUG_ARGUMENTS = "pci=noacpi sysctl.kernel.lock_stat=0"
# Anchored, so that a driver's message that quotes the medium is not taken for a report.
_REPORT = re.compile(
    r"^\[[ 0-9.]+\] (-+\[ cut here \]|WARNING: |BUG[: ]|kernel BUG|Oops|Kernel panic|UBSAN: "
    r"|Call Trace:|INFO: (task|trying|possible)|rcu: INFO: |watchdog: BUG|rust_kernel: panicked"
    r"|VFS: Busy inodes).*",
    re.MULTILINE,
)


@dataclass(frozen=True)
class _Board:
    qemu: str
    image: str
    """The kernel's file in its build directory."""
    kernel_arguments: str


_BOARD = {
    "amd64": _Board(
        "qemu-system-x86_64 -machine pc", "vmlinux", "console=ttyS0 no_timer_check tsc=reliable"
    ),
    # Later CPUs have pointer authentication, which is slow to emulate.
    "arm64": _Board(
        "qemu-system-aarch64 -machine virt -cpu cortex-a72",
        "arch/arm64/boot/Image",
        "console=ttyAMA0",
    ),
}[ARCH]


class GuestError(RunError):
    """The guest hung or stopped, and is of no further use."""


@dataclass(frozen=True)
class Disk:
    path: Path
    sector: int = 512
    read_only: bool = False
    durable: bool = False
    """Whether the guest's flushes reach the host's disk."""
    requests_per_second: int = 0


@dataclass
class Machine:
    cpus: int = 1
    memory: int = 2048
    """In MiB."""
    disks: list[Disk] = field(default_factory=list)
    share: Path | None = None
    terminal: bool = False
    """Whether the guest's /dev/hvc0 is this process's terminal."""
    emulate: bool = False
    """Never use KVM."""
    qemu_arguments: list[str] = field(default_factory=list)
    kernel_arguments: str = ""
    environment: dict[str, str] = field(default_factory=dict)

    @property
    def devices(self) -> list[str]:
        return [f"/dev/vd{letter}" for letter in string.ascii_lowercase[: len(self.disks)]]


def kvm_works() -> bool:
    """Some hosts have a /dev/kvm that cannot run ordinary guests; their CPU lacks both flags."""
    flags = Path("/proc/cpuinfo").read_text().split()
    return ("vmx" in flags or "svm" in flags) and os.access("/dev/kvm", os.R_OK | os.W_OK)


def is_debug_kernel() -> bool:
    return os.environ.get("KERNEL") == "debug"


def is_debian_kernel() -> bool:
    return os.environ.get("KERNEL", "").startswith("debian")


def kernel_report(log: str) -> str | None:
    """The first line of an oops, a warning or a lockdep report in `log`."""
    found = _REPORT.search(log)
    return found.group().strip() if found else None


def _escaped(path: Path) -> str:
    return str(path).replace(",", ",,")


def _export(tag: str, path: Path, options: str = "") -> list[str]:
    common = "security_model=none,multidevs=remap"
    return ["-virtfs", f"local,mount_tag={tag},path={_escaped(path)},{common}{options}"]


def _attach(name: str, disk: Disk) -> list[str]:
    driver = "host_device" if disk.path.is_block_device() else "file"
    drive = (
        f"if=none,id={name},format=raw,file.driver={driver},file.filename={_escaped(disk.path)}"
        f",discard=unmap,werror=report,cache={'writeback' if disk.durable else 'unsafe'}"
        f",readonly={'on' if disk.read_only else 'off'}"
        f",throttling.iops-total={disk.requests_per_second}"
    )
    device = {
        "driver": "virtio-blk-pci",
        "drive": name,
        "logical_block_size": disk.sector,
        "physical_block_size": disk.sector,
    }
    return ["-drive", drive, "-device", json.dumps(device)]


def _qemu_command(products: Products, machine: Machine, files: Path, control: int) -> list[str]:
    kvm = ARCH == "amd64" and kvm_works() and not machine.emulate
    debug = _DEBUG_ARGUMENTS if is_debug_kernel() else ""
    arguments = _BOARD.kernel_arguments, _KERNEL_ARGUMENTS, debug, machine.kernel_arguments
    command = [
        *_BOARD.qemu.split(),
        *("-nodefaults", "-no-user-config", "-no-reboot"),
        *("-display", "none", "-smp", str(machine.cpus)),
        *(("-accel", "kvm", "-cpu", "host") if kvm else ("-accel", "tcg")),
        *("-m", f"{machine.memory}M", "-kernel", str(products.kernel / _BOARD.image)),
        *("-initrd", str(files / "initramfs")),
        *("-append", " ".join(arguments)),
        *("-chardev", f"file,id=log,path={_escaped(files / 'log')}", "-serial", "chardev:log"),
        *("-device", "virtio-serial-pci", "-chardev", f"socket,id=control,fd={control}"),
        *("-device", "virtserialport,chardev=control,name=control"),
        *_export("usr", USERLAND / "usr", ",readonly=on"),
        *_export("project", products.project, ",readonly=on"),
        *_export("work", products.work),
    ]
    if machine.share:
        command += _export("share", machine.share)
    if machine.terminal:
        command += ["-chardev", "stdio,id=tty,signal=off", "-device", "virtconsole,chardev=tty"]
    for index, disk in enumerate(machine.disks):
        command += _attach(f"disk{index}", disk)
    return command + machine.qemu_arguments


class Tail:
    """Reads what has been added to a file since the last look."""

    def __init__(self, path: Path) -> None:
        path.touch()
        self._path = path
        self._position = 0

    def read(self) -> bytes:
        with self._path.open("rb") as file:
            file.seek(self._position)
            data = file.read()
        self._position += len(data)
        return data

    def text(self) -> str:
        return self.read().decode(errors="replace").replace("\r\n", "\n")


class Guest:
    """A booted guest. Make one with `boot`."""

    def __init__(self, products: Products, files: Path, control: socket.socket) -> None:
        self.files = files
        """A directory that both sides can write."""
        self.log = Tail(files / "log")
        """The kernel's messages from warnings up."""
        self._work = products.work
        self._control = control
        self._jobs = 0

    def inside(self, path: Path) -> Path:
        """The guest's name for a host path under the work directory."""
        return WORK / path.relative_to(self._work)

    def wait(self, seconds: float | None, poll: Callable[[], None] = lambda: None) -> int:
        """Waits for the guest's next answer, calling `poll` meanwhile."""
        start = time.monotonic()
        answer = b""
        while not answer.endswith(b"\n"):
            if select.select([self._control], [], [], 0.1)[0]:
                try:
                    data = self._control.recv(16)
                except ConnectionError:
                    data = b""
                if not data:
                    raise GuestError("the guest stopped")
                answer += data
            elif seconds and time.monotonic() - start > seconds:
                raise GuestError(f"the guest hangs: no answer after {seconds:.0f} s")
            poll()
        return int(answer)

    def run(
        self, script: str, seconds: float | None, poll: Callable[[], None] = lambda: None
    ) -> tuple[int, str]:
        """Runs a bash script. Returns its status, and its standard output and error."""
        self._jobs += 1
        job = self.files / f"job{self._jobs}"
        job.with_suffix(".sh").write_bytes(os.fsencode(script))
        output = Tail(job.with_suffix(".out"))
        try:
            self._control.sendall(f"{self.inside(job)}\n".encode())
        except ConnectionError:
            raise GuestError("the guest stopped") from None
        return self.wait(seconds, poll), output.text()

    def must(self, what: str, script: str, seconds: float | None = 300) -> str:
        """Runs a bash script that has to succeed, and returns its output."""
        status, output = self.run(f"set -eo pipefail\n{script}", seconds)
        if status:
            raise RunError(f"{what} failed\n{output}".rstrip())
        return output


@contextmanager
def boot(products: Products, machine: Machine) -> Iterator[Guest]:
    """Boots a guest and loads the module. Leaving the context pulls the plug."""
    files = Path(tempfile.mkdtemp(prefix="guest.", dir=products.work))
    environment = {
        "PATH": f"{PROJECT}/bin:/usr/sbin:/usr/bin",
        "HOME": "/root",
        "MODULE": f"{PROJECT}/udf_rs.ko",
        "DEV": "".join(machine.devices[:1]),
        "DISKS": " ".join(machine.devices),
        "DM_DISABLE_UDEV": "1",
        **machine.environment,
    }
    root = initramfs.archive(environment, machine.share is not None, products.kernel)
    (files / "initramfs").write_bytes(root)

    ours, theirs = socket.socketpair()
    guest = Guest(products, files, ours)
    with theirs, (files / "qemu").open("wb") as complaints:
        qemu = subprocess.Popen(
            # The guest must not outlive a runner that is killed outright.
            ["setpriv", "--pdeathsig", "TERM"]
            + _qemu_command(products, machine, files, theirs.fileno()),
            pass_fds=[theirs.fileno()],
            stdin=None if machine.terminal else subprocess.DEVNULL,
            stdout=None if machine.terminal else complaints,
            stderr=complaints,
        )
    try:
        try:
            guest.wait(_BOOT_SECONDS)
            guest.must("loading the module", '/busybox insmod "$MODULE"')
        except RunError as error:
            details = Tail(files / "qemu").text() + guest.log.text()
            raise GuestError(f"booting failed: {error}\n{details}".rstrip()) from None
        yield guest
    finally:
        qemu.terminate()
        try:
            qemu.wait(30)
        except subprocess.TimeoutExpired:
            qemu.kill()
            qemu.wait()
        ours.close()
