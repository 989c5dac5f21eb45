# SPDX-License-Identifier: GPL-2.0
"""`make test`: the host tests, then the selftests in two guests side by side."""

import fnmatch
import os
import queue
import re
import shutil
import subprocess
import threading
import time
import traceback
from collections import Counter
from pathlib import Path

from .ktap import Report
from .products import TOP, Products, RunError, build, main, number
from .selftest import Selftest, Worker


def _host_tests() -> Report:
    """Runs `cargo test`. Its output is passed on as KTAP diagnostics."""
    report = Report("host")
    with subprocess.Popen(
        ["cargo", "test", "--workspace", "--no-fail-fast"],
        cwd=TOP,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        errors="replace",
    ) as cargo:
        for line in cargo.stdout or []:
            print(f"# {line}".rstrip(), flush=True)
            if totals := re.match(r"test result: .* (\d+) passed; (\d+) failed; (\d+) ign", line):
                counts = map(int, totals.groups())
                report.counts.update(
                    dict(zip(("passed", "failed", "skipped"), counts, strict=True))
                )
            elif failure := re.match(r"test (.*) \.\.\. FAILED", line):
                report.failures.append(f"host: {failure[1]}")
    if cargo.returncode and not report.counts["failed"]:
        report.fail(f"cargo test ended with status {cargo.returncode}")
    return report


def _select(directory: Path, patterns: list[str]) -> list[Selftest]:
    paths = {path.stem: path for path in sorted(directory.glob("*.sh")) if path.stem != "lib"}
    for pattern in patterns:
        if not fnmatch.filter([*paths, "host"], pattern):
            raise RunError(f"T={pattern}: no such test. There are: host {' '.join(paths)}")
    return [
        Selftest.load(path)
        for name, path in paths.items()
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)
    ]


def _selftests(products: Products, tests: list[Selftest], check: str) -> list[Report]:
    # The tests that ask for the most time start first, so that both guests finish together.
    waiting = sorted(tests, key=lambda test: test.seconds)
    finished: queue.Queue[tuple[Report, float]] = queue.Queue()

    def work() -> None:
        worker = Worker(products)
        while True:
            try:
                test = waiting.pop()
            except IndexError:
                return worker.close()
            start = time.monotonic()
            try:
                report = worker.run(test, check)
            except Exception:  # noqa: BLE001 - every test must be counted
                report = Report(test.name)
                report.fail("the runner failed", traceback.format_exc())
            shutil.rmtree(products.work / test.name, ignore_errors=True)
            finished.put((report, time.monotonic() - start))

    guests = max(1, number("GUESTS", min(2, os.cpu_count() or 1)))
    threads = [threading.Thread(target=work, daemon=True) for _ in range(guests)]
    for thread in threads:
        thread.start()
    print(f"1..{len(tests)}", flush=True)
    reports = []
    for index in range(1, len(tests) + 1):
        report, seconds = finished.get()
        print(report.render(index, seconds), flush=True)
        reports.append(report)
    for thread in threads:
        thread.join()
    return reports


def suite(directory: Path) -> int:
    names, _, check = os.environ.get("T", "").partition(":")
    patterns = names.replace(",", " ").split() or ["*"]
    for variable, pattern in (("UDF_RS_IMAGES", "*.img.xz"), ("UDF_RS_RELEASED", "*/*.img.xz")):
        if folder := os.environ.get(variable):
            if not any(Path(folder).glob(pattern)):
                raise RunError(f"{variable}={folder!r} holds no {pattern}")
            os.environ[variable] = str(Path(folder).resolve())

    products = build(directory)
    tests = _select(products.project / "tests/selftests", patterns)
    print("KTAP version 1", flush=True)
    reports = []
    if not check and any(fnmatch.fnmatch("host", pattern) for pattern in patterns):
        reports.append(_host_tests())
    reports += _selftests(products, tests, check)

    for report in reports:
        for failure in report.failures:
            print(f"# failed: {failure}")
    counts = sum((report.counts for report in reports), Counter[str]())
    print(f"{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped")
    if not counts:
        raise RunError("no test ran")
    return 1 if counts["failed"] else 0


if __name__ == "__main__":
    main(suite)
