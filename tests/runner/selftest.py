# SPDX-License-Identifier: GPL-2.0
"""Runs one selftest: its phases on the host, and its checks in a guest."""

import os
import re
import select
import shlex
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .guest import (
    PROJECT,
    RELEASE,
    Disk,
    Guest,
    GuestError,
    Machine,
    Tail,
    boot,
    is_debian_kernel,
    is_debug_kernel,
    kernel_report,
)
from .ktap import Report
from .products import Products, RunError, number

_UNITS = {"K": 10, "M": 20, "G": 30, "T": 40}
_DEBUG_SLOWDOWN = 10
# In MiB. The checkers take about half of it.
_DEBUG_LEAST_MEMORY = 256
# Its image takes a quarter of that, and it needs room to check a module's BTF.
_DEBIAN_LEAST_MEMORY = 176
# kmemleak reports an object once it is five seconds old, and the same in two scans.
_SCAN_FOR_LEAKS = """leaks=/sys/kernel/debug/kmemleak
[[ -e $leaks ]] || exit 0
echo scan >$leaks
sleep 5
echo scan >$leaks
cat $leaks
echo clear >$leaks"""


@dataclass
class Selftest:
    path: Path
    name: str
    needs: dict[str, str]
    phases: set[str]

    @classmethod
    def load(cls, path: Path) -> "Selftest":
        text = path.read_text()
        words = " ".join(re.findall(r"^# needs: (.*)", text, re.MULTILINE)).split()
        needs = {key: value for key, _, value in (word.partition("=") for word in words)}
        if unknown := needs.keys() - {"cpus", "memory", "disks", "timeout", "append", "kernel"}:
            raise RunError(f"{path.name} has unknown needs: {', '.join(unknown)}")
        phases = re.findall(r"^(prepare|companion|guest|verify)\(\)", text, re.MULTILINE)
        return cls(path, path.stem, needs, set(phases))

    @property
    def seconds(self) -> int:
        usual = int(self.needs.get("timeout", 600))
        return number("TIMEOUT", usual * _DEBUG_SLOWDOWN if is_debug_kernel() else usual)

    @property
    def needs_own_guest(self) -> bool:
        return bool(self.needs.keys() - {"timeout", "kernel"}) or "companion" in self.phases

    def machine(self, data: Path) -> Machine:
        machine = Machine(int(self.needs.get("cpus", 1)), int(self.needs.get("memory", 2048)))
        if is_debug_kernel():
            machine.memory = max(machine.memory, _DEBUG_LEAST_MEMORY)
        elif is_debian_kernel():
            machine.memory = max(machine.memory, _DEBIAN_LEAST_MEMORY)
        machine.kernel_arguments = self.needs.get("append", "")
        for index, disk in enumerate(filter(None, self.needs.get("disks", "").split(","))):
            name, _, sector = disk.partition(":")
            if size := re.fullmatch(r"(\d+)([KMGT])", name):
                name = f"disk{index}.img"
                with (data / name).open("ab") as file:
                    file.truncate(int(size[1]) << _UNITS[size[2]])
            machine.disks.append(Disk(data / name, int(sector or 512)))
        return machine


class Worker:
    """Runs tests one after another, in one guest for as long as they allow it."""

    def __init__(self, products: Products) -> None:
        self._products = products
        self._shared: Guest | None = None
        self._shared_stack = ExitStack()

    def close(self) -> None:
        self._shared = None
        self._shared_stack.close()

    def run(self, test: Selftest, pattern: str) -> Report:
        report = Report(test.name)
        if test.needs.get("kernel") == "debian" and not is_debian_kernel():
            report.result(True, "all # SKIP it needs KERNEL=debian")
            return report
        data = self._products.work / test.name
        data.mkdir()
        passed = ("FS", "UDF_RS_IMAGES", "UDF_RS_RELEASED")
        settings = {name: os.environ.get(name, "") for name in passed}
        settings |= {"CHECK": pattern, "DATA": str(data), "LC_ALL": "C"}
        try:
            if "prepare" in test.phases:
                status, output = _on_host(test, "prepare", settings)
                if status:
                    raise RunError(f"prepare failed\n{output}")
            if "guest" in test.phases:
                with self._guest_for(test, data, settings, report) as guest:
                    _in_guest(test, guest, settings | {"DATA": str(guest.inside(data))}, report)
            if "verify" in test.phases:
                report.absorb("verify", *_on_host(test, "verify", settings))
        except RunError as error:
            self.close()
            summary, _, details = str(error).partition("\n")
            report.fail(summary, details)
        if not report.counts and not pattern:
            report.fail("the test has no checks")
        return report

    @contextmanager
    def _guest_for(
        self, test: Selftest, data: Path, settings: dict[str, str], report: Report
    ) -> Iterator[Guest]:
        if test.needs_own_guest:
            machine = test.machine(data)
            with ExitStack() as stack:
                if "companion" in test.phases:
                    machine.qemu_arguments = stack.enter_context(_companion(test, settings, report))
                yield stack.enter_context(boot(self._products, machine))
        else:
            if self._shared is None:
                self._shared = self._shared_stack.enter_context(boot(self._products, Machine()))
            yield self._shared


@contextmanager
def _phase(
    test: Selftest, phase: str, settings: dict[str, str]
) -> Iterator[tuple["subprocess.Popen[bytes]", Tail]]:
    """Starts a phase on the host. Leaving the context ends every process that it started."""
    log = Path(settings["DATA"]) / f".{phase}.log"
    with log.open("ab") as file:
        process = subprocess.Popen(
            ["bash", test.path, phase],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if phase == "companion" else file,
            stderr=file,
            bufsize=0,
            start_new_session=True,
        )
    try:
        yield process, Tail(log)
    finally:
        for stop in signal.SIGTERM, signal.SIGKILL:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, stop)
                process.wait(10)


def _on_host(test: Selftest, phase: str, settings: dict[str, str]) -> tuple[int, str]:
    with _phase(test, phase, settings) as (process, log):
        try:
            return process.wait(test.seconds or None), log.text()
        except subprocess.TimeoutExpired:
            raise RunError(f"{phase} took over {test.seconds} s\n{log.text()}") from None


@contextmanager
def _companion(test: Selftest, settings: dict[str, str], report: Report) -> Iterator[list[str]]:
    """Yields the QEMU arguments that the companion prints, one a line, before an empty line."""
    with _phase(test, "companion", settings) as (process, log):
        assert process.stdout
        deadline, text = time.monotonic() + 120, b"\n"
        while b"\n\n" not in text:
            ready = select.select([process.stdout], [], [], max(0, deadline - time.monotonic()))[0]
            if not ready or not (more := process.stdout.read(4096)):
                raise RunError(f"the companion did not start\n{log.text()}")
            text += more
        try:
            yield os.fsdecode(text.partition(b"\n\n")[0]).split("\n")[1:]
        finally:
            if report.failures:
                report.note("\n".join(log.text().splitlines()[-30:]))


def _in_guest(test: Selftest, guest: Guest, settings: dict[str, str], report: Report) -> None:
    results = guest.files / f"{test.name}.ktap"
    output = Tail(results)
    assignments = " ".join(f"{name}={shlex.quote(value)}" for name, value in settings.items())
    script = PROJECT / "tests/selftests" / test.path.name
    try:
        status, _ = guest.run(
            f"{assignments} bash {script} guest >>{guest.inside(results)} 2>&1", test.seconds
        )
    except GuestError as error:
        report.absorb("guest", None, output.text())
        raise RunError(f"{error}\n{_last_lines(guest.log.text())}") from None
    report.absorb("guest", status, output.text())

    # Unloading reveals what the module leaked, and gives the next test a fresh one.
    try:
        guest.must(
            "unloading and reloading the module",
            f"""kill -KILL -1 2>/dev/null || true
            {RELEASE}
            [[ ! -d /sys/module/udf_rs ]] || /busybox rmmod udf_rs
            /busybox insmod "$MODULE"
            /busybox rm -rf /tmp/* /mnt/*
            /busybox dmesg -c >/dev/null""",
        )
        leaks = guest.must("scanning for leaks", _SCAN_FOR_LEAKS, test.seconds)
    except RunError as error:
        raise RunError(f"{error}\n{_last_lines(guest.log.text())}") from None
    log = guest.log.text()
    if problem := kernel_report(log):
        raise RunError(f"the kernel log has a report\n{log[log.index(problem) :][:20000]}")
    if leaks:
        raise RunError(f"kmemleak has a report\n{leaks[:20000]}")


def _last_lines(log: str) -> str:
    return "\n".join(log.splitlines()[-120:])
