# SPDX-License-Identifier: GPL-2.0
"""The tables, in reStructuredText, which also reads well on a terminal."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from statistics import median

from .results import Case, Cell, Line, Result

_MARKS = {"met": " ok", "device": " ok (device)", "floor": " FLOOR", "missed": " MISS", "": ""}

_HEADLINE_ROWS = {
    *("read", "write", "random-read", "random-write", "fsync-append", "fsync-fragmented"),
    *("scattered-write", "look-up", "create-delete", "list", "list-scattered", "checkout"),
    *("sqlite", "disk-image", "mount", "iso-read", "iso-list", "encrypted-read", "encrypted-write"),
    *("tamper-evident-read", "tamper-evident-write"),
}
_HEADLINE_PEERS = "C udf", "isofs", "ext4", "fscrypt", "dm-integrity"
_HEADLINE_DEVICES = {
    "time": "SSD",
    "hard_disk_time": "Hard disk",
    "stick_time": "Stick",
    "optical_time": "Optical",
}


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:#.3g}"


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    return "".join(
        "  ".join(map(str.ljust, row, widths)).rstrip() + "\n"
        for row in (rule, rows[0], rule, *rows[1:], rule)
    )


def _label(line: Line) -> str:
    metric = line.metric.replace("_", " ")
    label = f"{line.peer}, {metric}" if line.peer else metric
    return f"{label} at {line.reduced_size:,}" if line.reduced_size else label


def _cell(cell: Cell | None) -> str:
    return figure(cell.value) + _MARKS[cell.verdict] if cell else ""


def _volumes(result: Result) -> list[str]:
    return sorted({volume for line in result.lines for volume in line.cells}, key=_block_order)


def _block_order(volume: str) -> tuple[str, int]:
    return volume.partition("/")[0], len(volume)


def ratios(results: list[Result]) -> str:
    """One table for each run of rows that were measured on the same kinds of volume."""
    tables = []
    for volumes, group in groupby(results, _volumes):
        rows = [["Row", "Measure", "Target", *volumes]]
        for result in group:
            for line in result.lines:
                cells = (_cell(line.cells.get(volume)) for volume in volumes)
                rows.append([result.name, _label(line), line.target, *cells])
        if volumes:
            tables.append(_table(rows))
    return "\n".join(tables)


def _range(line: Line) -> str:
    values = sorted(cell.value for cell in line.cells.values())
    ends = (f"{value:.0f}" if value >= 10 else f"{value:.2f}" for value in (values[0], values[-1]))
    return " to ".join(dict.fromkeys(ends))


def headlines(results: list[Result]) -> str:
    """The times that the manual shows: a few rows against the main peers, on each device."""
    rows = [["Work", "Peer", *_HEADLINE_DEVICES.values()]]
    for result in (result for result in results if result.name in _HEADLINE_ROWS):
        title = f"{result.title} ({result.name})"
        for peer in _HEADLINE_PEERS:
            lines = {line.metric: line for line in result.lines if line.peer == peer}
            if "time" in lines:
                size = lines["time"].reduced_size
                ranges = (_range(lines[metric]) for metric in _HEADLINE_DEVICES)
                rows.append([title, f"{peer} at {size:,}" if size else peer, *ranges])
                title = ".."
    return _table(rows) if rows[1:] else ""


def discs(results: list[Result]) -> str:
    """What the drive counted in the rows about optical media, beside the C driver where it ran."""
    rows = [["Work", "Count", "Target", "udf_rs", "C udf"]]
    for result in results:
        if not result.name.startswith("optical-"):
            continue
        title = f"{result.title} ({result.name})"
        theirs = next((case for case in result.cases if case.subject.startswith("udf ")), None)
        for line in result.lines:
            if not line.peer and line.metric != "growth":
                ours = _cell(next(iter(line.cells.values())))
                peer = figure(theirs.samples[0][line.metric]) if theirs else ""
                # In a simple table, an empty first cell would continue the row above.
                rows.append([title, line.metric, line.target, ours, peer])
                title = ".."
    return _table(rows) if rows[1:] else ""


def titles(results: list[Result]) -> str:
    return _table([["Row", "Work"], *([result.name, result.title] for result in results)])


def spread(case: Case) -> float:
    """The range of the times, as a share of their median."""
    times = [sample["time"] for sample in case.samples]
    return (max(times) - min(times)) / median(times)


_COSTS = {
    "instructions": ("M instr.", 1e6),
    "requests": ("Requests", 1),
    "seeks": ("Seeks", 1),
    "flushes": ("Flushes", 1),
    "bytes_read": ("KiB read", 1024),
    "bytes_written": ("KiB written", 1024),
}


def _costs(case: Case) -> Iterator[str]:
    yield figure(median(sample["time"] for sample in case.samples) * 1000)
    yield f"{spread(case):.1%}" if case.samples[1:] else "one run"
    for metric, (_, unit) in _COSTS.items():
        values = [sample[metric] for sample in case.samples if metric in sample]
        yield figure(median(values) / unit) if values else ""


def costs(results: list[Result]) -> str:
    rows = [["Row", "Subject", "Size", "ms", "Spread", *(name for name, _ in _COSTS.values())]]
    for result in results:
        for case in result.cases:
            if "time" in case.samples[0]:
                rows.append([result.name, case.subject, f"{case.size:,}", *_costs(case)])
    return _table(rows) if rows[1:] else ""


def tally(results: list[Result]) -> str:
    verdicts = Counter(
        cell.verdict for result in results for line in result.lines for cell in line.cells.values()
    )
    met = verdicts["met"] + verdicts["device"]
    return f"{met} targets met, {verdicts['floor']} only at the floor, {verdicts['missed']} missed"
