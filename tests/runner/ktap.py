# SPDX-License-Identifier: GPL-2.0
"""Collects the results of one selftest as a KTAP subtest."""

import re
from collections import Counter
from dataclasses import dataclass, field

_RESULT = re.compile(r"(ok|not ok) \d+ (.*)")


@dataclass
class Report:
    name: str
    lines: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Adds diagnostics, which may quote a medium."""
        for line in text.rstrip("\n").split("\n") if text else []:
            line = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", line)
            self.lines.append(line if line.startswith("#") else f"# {line}")

    def result(self, ok: bool, description: str) -> None:
        outcome = "failed" if not ok else "skipped" if " # SKIP " in description else "passed"
        self.counts[outcome] += 1
        self.lines.append(f"{'ok' if ok else 'not ok'} {self.counts.total()} {description}")
        if not ok:
            self.failures.append(f"{self.name}: {description}")

    def fail(self, description: str, details: str = "") -> None:
        self.note(details)
        self.result(False, description)

    def absorb(self, phase: str, status: int | None, output: str) -> None:
        """Takes the KTAP output of a phase. One that stops short of its plan has failed."""
        planned, seen, failed_before = None, 0, self.counts["failed"]
        for line in output.split("\n"):
            if result := _RESULT.fullmatch(line):
                self.result(result[1] == "ok", result[2])
                seen += 1
            elif re.fullmatch(r"1\.\.\d+", line):
                planned = int(line[3:])
            elif line != "KTAP version 1":
                self.note(line)
        if status is None:
            return
        if planned != seen or (status and self.counts["failed"] == failed_before):
            self.fail(f"{phase} ended early with status {status}")

    def render(self, index: int, seconds: float) -> str:
        body = ["KTAP version 1", f"# Subtest: {self.name}", f"1..{self.counts.total()}"]
        body += [*self.lines, f"# {seconds:.1f} s"]
        verdict = "not ok" if self.counts["failed"] else "ok"
        skip = " # SKIP" if self.counts["skipped"] == self.counts.total() else ""
        return "".join(f"    {line}\n" for line in body) + f"{verdict} {index} {self.name}{skip}"
