# SPDX-License-Identifier: GPL-2.0
"""The guest in which everything is measured, and its two disks."""

import re
import shlex
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from runner.guest import RELEASE, Disk, Guest, GuestError, Machine, boot, kernel_report, kvm_works
from runner.products import Products, RunError, number

from . import profile, volumes
from .monitor import Monitor
from .monitor import Sample as Sample
from .steps import Step, mount
from .subjects import Subject
from .volumes import AMPLE, Content, Volume

_SECTORS = (512, 2048)
# What a current CPU offers to checksums and ciphers. It does not claim fast string instructions,
# which the kernel would use and QEMU would count once for each byte.
_CPU = (
    "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+pclmulqdq,+aes,+movbe,+bmi1,+bmi2"
    ",+xsave,+xsaveopt,+avx,+avx2"
)


class Rig:
    """What a row measures with. Make one with `assemble`."""

    def __init__(
        self, products: Products, guest: Guest, home: Path, counting: bool, scale: int
    ) -> None:
        self.guest = guest
        self.counting = counting
        """Whether QEMU counts instructions. If not, time is the guest's clock."""
        self.profiling = False
        self._products = products
        self._home = home
        self._ample_mebibytes = 1024 * scale
        self._monitor = Monitor(home)
        self._folders: dict[Content, Path] = {}
        self._images: dict[tuple[str, Volume], Path] = {}

    def another(self, qemu_arguments: Sequence[str]) -> AbstractContextManager["Rig"]:
        """A second guest, for a row that needs other devices. It counts no instructions."""
        return assemble(self._products, False, qemu_arguments)

    def scratch(self) -> Path:
        """A new folder, until the row ends. `guest.inside` gives the guest's name for it."""
        return Path(tempfile.mkdtemp(dir=self._home / "row"))

    def folder(self, content: Content) -> Path:
        if content not in self._folders:
            folder = self.scratch()
            content.write(folder, content.size)
            self._folders[content] = folder
        return self._folders[content]

    def disk(self, subject: Subject) -> Path:
        """The file behind `subject.device`."""
        return self._home / f"disk{subject.block}"

    def end_row(self) -> None:
        self._folders.clear()
        self._images.clear()
        shutil.rmtree(self._home / "row")
        (self._home / "row").mkdir()
        self.guest.must("emptying /tmp", "/busybox rm -rf /tmp/*")

    def sample(self, subject: Subject, volume: Volume, steps: Iterable[Step]) -> Sample:
        """Takes `steps` on a new copy of `volume`. What udf_rs wrote must pass fsck."""
        self._insert(subject, self._image(subject, volume))
        sample = self._run(subject, steps, self.profiling)
        if subject.fs == "udf_rs" and sample.get("writes") and volume.checked:
            volumes.on_host("fsck.udf_rs", "-n", self.disk(subject))
        return sample

    def _image(self, subject: Subject, volume: Volume) -> Path:
        if volume.mebibytes == AMPLE:
            volume = replace(volume, mebibytes=self._ample_mebibytes)
        key = subject.volume, volume
        if key not in self._images:
            image = self.scratch() / "volume"
            folder = self.folder(volume.content) if volume.content else None
            volumes.make(image, subject, volume, folder)
            if volume.history:
                writer = replace(subject, fs=volume.writer) if subject.is_udf else subject
                self._insert(writer, image)
                self._run(writer, (mount(writer), *volume.history), False)
                volumes.copy(self.disk(writer), image)
            self._images[key] = image
        return self._images[key]

    def _insert(self, subject: Subject, image: Path) -> None:
        volumes.copy(image, self.disk(subject))
        drive = f"disk{_SECTORS.index(subject.block)}"
        self._monitor.ask("block_resize", device=drive, size=image.stat().st_size)

    def _run(self, subject: Subject, steps: Iterable[Step], profiling: bool) -> Sample:
        words = ["fsbench", "await", subject.device, str(self.disk(subject).stat().st_size)]
        for step in filter(None, steps):
            words += ["--then", *map(str, step)]
        command = shlex.join(words)
        record = self.scratch() if profiling else None
        if record:
            command = profile.recording(command, self.guest.inside(record))
        self._monitor.marks.clear()
        status, output = self.guest.run(
            f"cd /tmp; {command}; result=$?; (. {RELEASE}) && exit $result",
            number("TIMEOUT", 3600),
        )
        log = self.guest.log.text()
        if kernel_report(log):
            raise GuestError(f"the kernel log has a report\n{log}")
        if status:
            raise RunError(f"the workload failed\n{output}{log}".rstrip())
        if record:
            profile.show(record, [counters["clock"] for _, counters in self._monitor.marks])
        metrics = re.findall(r"^metric (\S+) (\S+)$", output, re.MULTILINE)
        return self._monitor.take() | {name: float(value) for name, value in metrics}


@contextmanager
def assemble(
    products: Products, counting: bool, qemu_arguments: Sequence[str] = (), scale: int = 1
) -> Iterator[Rig]:
    """`scale` is how many times their usual size the rows may have."""
    home = Path(tempfile.mkdtemp(prefix="rig.", dir=products.work))
    (home / "row").mkdir()
    machine = Machine(
        disks=[Disk(home / f"disk{sector}", sector) for sector in _SECTORS],
        memory=max(2048, 1024 * scale),
        emulate=counting,
        qemu_arguments=[*Monitor.qemu_arguments(home), *qemu_arguments],
        environment={"LC_ALL": "C", "TZ": "UTC0"},
    )
    if counting or not kvm_works():
        machine.qemu_arguments += ["-cpu", _CPU]
    if counting:
        # With sleep=off the guest's clock would leap to its next timer at every wait for the
        # disk, and periodic work such as journal commits would run all the time.
        machine.qemu_arguments += ["-icount", "shift=0,sleep=on"]
    for disk in machine.disks:
        disk.path.write_bytes(bytes(1 << 20))
    try:
        with boot(products, machine) as guest:
            yield Rig(products, guest, home, counting, scale)
    finally:
        shutil.rmtree(home)
