# SPDX-License-Identifier: GPL-2.0
"""Reads QEMU's counters at the marks that the guest sets."""

import json
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from runner.products import RunError

from .seeks import Seeks

Sample = dict[str, float]

_BLOCK_COUNTERS = {
    "reads": "rd_operations",
    "writes": "wr_operations",
    "flushes": "flush_operations",
    "bytes_read": "rd_bytes",
    "bytes_written": "wr_bytes",
}


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(path))
    return connection


class Monitor:
    @staticmethod
    def qemu_arguments(sockets: Path) -> list[str]:
        arguments = []
        for name in "qmp", "marks":
            path = str(sockets / name).replace(",", ",,")
            arguments += ["-chardev", f"socket,id={name},path={path},server=on,wait=off"]
        port = "virtserialport,chardev=marks,name=marks"
        arguments += Seeks.qemu_arguments(sockets / "trace")
        return [*arguments, "-mon", "chardev=qmp,mode=control", "-device", port]

    def __init__(self, sockets: Path) -> None:
        self.marks: list[tuple[str, Sample]] = []
        """Each "start" and "stop" so far, with the counters at that moment."""
        self._seeks = Seeks(sockets / "trace")
        self._qmp = _connect(sockets / "qmp").makefile("rw")
        self._qmp.readline()
        self.ask("qmp_capabilities")
        port = _connect(sockets / "marks")
        threading.Thread(target=self._answer, args=[port], daemon=True).start()

    def ask(self, command: str, **arguments: str | int) -> Any:  # noqa: ANN401
        print(json.dumps({"execute": command, "arguments": arguments}), file=self._qmp, flush=True)
        for line in self._qmp:
            answer = json.loads(line)
            if "error" in answer:
                raise RunError(f"QEMU refused {command}: {answer['error']['desc']}")
            if "return" in answer:
                return answer["return"]
        raise RunError("QEMU stopped")

    def take(self) -> Sample:
        """What was counted between each start and its stop."""
        marks, self.marks = self.marks, []
        if [name for name, _ in marks] != ["start", "stop"] * (len(marks) // 2):
            raise RunError("the workload's start and stop marks do not pair up")
        sample: Sample = {}
        for name, counters in marks:
            for key, value in counters.items():
                sample[key] = sample.get(key, 0) + (value if name == "stop" else -value)
        if sample.pop("traced", 0) < sample.get("requests", 0) / 2:
            raise RunError("QEMU does not trace the requests: it needs the trace backend 'log'")
        return sample

    def _counters(self) -> Sample:
        instructions = self.ask("query-replay")["icount"]
        disks = [disk["stats"] for disk in self.ask("query-blockstats")]
        counts = {name: sum(disk[key] for disk in disks) for name, key in _BLOCK_COUNTERS.items()}
        counts |= self._seeks.counters()
        return counts | {
            "instructions": instructions,
            "requests": counts["reads"] + counts["writes"],
            "bytes": counts["bytes_read"] + counts["bytes_written"],
        }

    def _answer(self, port: socket.socket) -> None:
        # The runner reports a guest that has stopped.
        with suppress(OSError, RunError), port:
            for line in port.makefile():
                name, nanoseconds = line.split()
                self.marks.append((name, self._counters() | {"clock": int(nanoseconds) / 1e9}))
                port.sendall(b"\n")
